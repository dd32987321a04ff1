//! The runtime of ebbpool.
