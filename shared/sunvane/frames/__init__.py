"""The Python API: the engine on pandas frames, with no server and no configuration file."""
