"""What studies the canceller: the paper's theory, the ERLE and EMSE log, and `echocfb eval`.

Nothing here is needed to cancel audio.
"""
