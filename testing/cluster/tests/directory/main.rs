//! The directory, the task features and jobs, on real daemons in a lab.

mod commands;
mod faults;
mod jobs;
mod launcher;
mod rank;
mod sharing;
mod support;
mod tasks;
