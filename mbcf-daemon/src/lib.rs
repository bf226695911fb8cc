//! The MBCF daemon: attaches tasks and serves their memory.
