//! Quantities, and the other values that are written as one word. What is read must print as itself.
#![no_main]

use std::fmt::Debug;
use std::str::FromStr;

use narrows_aqm::rules::{PortRange, Prefix, Protocol};
use narrows_aqm::units::{QueueLength, Rate, Share, Size, Span};
use narrows_testbed::scenario::Spread;

fn reprint<T: FromStr + ToString + PartialEq + Debug>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse().ok(), Some(value));
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let quantities =
        [reprint::<Rate>, reprint::<Span>, reprint::<Size>, reprint::<Share>, reprint::<QueueLength>];
    let words = [reprint::<Spread>, reprint::<Prefix>, reprint::<Protocol>, reprint::<PortRange>];
    quantities.into_iter().chain(words).for_each(|check| check(text));
});
