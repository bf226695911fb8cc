//! One MBCF lane's logic, with no I/O and no clock.
