"""What a pools file defines, once it has been read. The broker and the fake clients share it."""
