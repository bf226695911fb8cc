//! MBCF frames, command codes, statuses and shared layouts.

#![forbid(unsafe_code)]

pub mod link;
