//! Drives an MBCF engine over real links.
