"""The archive and the model store, in a folder or at any fsspec URL."""
