//! Safe wrappers over the Linux calls that MBCF needs.
