"""Audio files: read as they come, lined up, cancelled and written safely, in bounded memory."""
