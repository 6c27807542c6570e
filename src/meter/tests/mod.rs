//! Tests of the readers, through the interface that the edge uses.
