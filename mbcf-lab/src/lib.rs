//! A private MBCF cluster on one machine.
