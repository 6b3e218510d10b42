"""Reading and writing each kind of audio and video file."""
