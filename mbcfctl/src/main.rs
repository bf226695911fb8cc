//! The MBCF command line.

fn main() {}
