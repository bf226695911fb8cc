//! A seeded simulator that checks MBCF engines against a model.
