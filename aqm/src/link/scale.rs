//! How a link converts between bytes and nominal packets.

#[derive(Clone, Copy)]
pub(crate) struct Scale {
    pub overhead_bytes: u32,
    pub packets_per_byte: f64,
}

impl Scale {
    /// A rate in nominal packets a second. An outage counts as a trickle, so that laws can divide by it.
    #[inline]
    pub fn capacity_pps(&self, bytes_per_s: Option<f64>) -> f64 {
        match bytes_per_s {
            None => f64::INFINITY,
            Some(0.0) => 1.0,
            Some(bytes_per_s) => bytes_per_s * self.packets_per_byte,
        }
    }
}
