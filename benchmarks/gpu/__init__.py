"""The main job on a GPU: counted from the compiler without one, and timed on one."""
