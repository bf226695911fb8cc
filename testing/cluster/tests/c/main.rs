//! The C interface: real C programs on real daemons, and the map from the guide to its tests.

mod compile;
mod guide_map;
mod headers;
mod scenarios;
