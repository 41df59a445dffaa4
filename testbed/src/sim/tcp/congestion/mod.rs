//! The congestion controls, one to a file.

mod control;

pub(crate) use control::{Ack, CongestionControl};

macro_rules! congestion_controls {
    ($($(#[$only:meta])? $module:ident :: $kind:ident = $name:literal $(| $alias:literal)*,)*) => {
        $($(#[$only])? mod $module;)*

        /// Any of them. As an enum, it needs no allocation and its calls are inlined.
        #[derive(Clone, Copy)]
        pub(crate) enum AnyControl {
            $($(#[$only])? $kind($module::$kind),)*
        }

        impl AnyControl {
            pub const NAMES: &[&str] = &[$($(#[$only])? $name),*];

            pub fn named(name: &str) -> Option<Self> {
                match name {
                    $($(#[$only])? $name $(| $alias)* => Some(Self::$kind(Default::default())),)*
                    _ => None,
                }
            }
        }

        macro_rules! with_control {
            ($any:expr, $control:ident => $body:expr) => {
                match $any {$($(#[$only])? AnyControl::$kind($control) => $body,)*}
            };
        }
    };
}

congestion_controls! {
    reno::Reno = "reno" | "newreno",
    cubic::Cubic = "cubic",
    highspeed::HighSpeed = "highspeed",
    scalable::Scalable = "scalable",
    dctcp::Dctcp = "dctcp",
    #[cfg(test)] fixed_rate::FixedRate = "fixed_rate",
}

impl Default for AnyControl {
    fn default() -> Self {
        Self::Reno(reno::Reno)
    }
}

impl CongestionControl for AnyControl {
    fn counts_marks(&self) -> bool {
        with_control!(self, control => control.counts_marks())
    }

    #[inline]
    fn on_ack(&mut self, ack: &Ack) {
        with_control!(self, control => control.on_ack(ack));
    }

    #[inline]
    fn grown(&mut self, window: f64, ack: &Ack, rtt_s: f64) -> f64 {
        with_control!(self, control => control.grown(window, ack, rtt_s))
    }

    fn decrease(&mut self, window: f64, is_mark: bool) -> f64 {
        with_control!(self, control => control.decrease(window, is_mark))
    }

    fn on_timeout(&mut self) {
        with_control!(self, control => control.on_timeout());
    }

    #[inline]
    fn rate_pps(&self) -> Option<f64> {
        with_control!(self, control => control.rate_pps())
    }
}
