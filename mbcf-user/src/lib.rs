//! Remote memory operations over ordinary Ethernet.
