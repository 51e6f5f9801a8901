"""Reading series from files as people save them."""
