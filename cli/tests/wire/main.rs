//! Tests on real interfaces.
fn main() {}
