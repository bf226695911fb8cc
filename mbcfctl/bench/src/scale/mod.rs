//! The work that `mbcfctl bench scale` times.

pub mod all_to_all;
pub mod work;
