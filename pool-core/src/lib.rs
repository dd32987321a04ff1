//! The pool of ebbpool.
