//! Turns the list of algorithms into their modules, their settings' enum and their laws' enum.

macro_rules! algorithms {
    ($($variant:ident: $module:ident = $name:literal $(| $alias:literal)*,)*) => {
        $(pub mod $module;)*

        /// An algorithm with its settings.
        ///
        /// It is written as a name alone, or as a map whose first key is `kind`.
        #[derive(Clone, Debug, PartialEq, serde::Serialize)]
        #[serde(tag = "kind")]
        #[non_exhaustive]
        pub enum AqmConfig {$(
            #[doc = concat!("`", $name, "`.")]
            #[serde(rename = $name)]
            $variant($module::Config),
        )*}

        impl AqmConfig {
            /// Every algorithm's name.
            pub const KINDS: &[&str] = &[$($name),*];

            /// This algorithm's name.
            pub fn kind(&self) -> &'static str {
                match self {$(Self::$variant(_) => $name,)*}
            }

            /// Fills in the defaults, checks the settings and makes the law.
            pub(crate) fn build(&mut self, link: &Context) -> Result<(Law<AnyDiscipline>, Signalling), SettingError> {
                match self {$(Self::$variant(config) => {
                    let law = config.build(link)?.map(AnyDiscipline::$variant);
                    let ecn = *config.ecn.get_or_insert(true);
                    Ok((law, Signalling { ecn, drop_above: config.drop_above.map_or(1.0, Share::get) }))
                })*}
            }

            pub(crate) fn modelled(&mut self) -> Option<&mut dyn Modelled> {
                match self {$(Self::$variant(config) => config.modelled(),)*}
            }

            #[cfg(feature = "schema")]
            pub(crate) fn schemas(generator: &mut schemars::SchemaGenerator) -> Vec<schemars::Schema> {
                [$(crate::schema::algorithm::<$module::Config>(generator, &[$name $(, $alias)*])),*].concat()
            }

            fn read_settings<'de, D: serde::Deserializer<'de>>(self, source: D) -> Result<Self, D::Error> {
                match self {$(Self::$variant(_) => serde::Deserialize::deserialize(source).map(Self::$variant),)*}
            }
        }

        impl std::str::FromStr for AqmConfig {
            type Err = UnknownKind;

            fn from_str(name: &str) -> Result<Self, UnknownKind> {
                match name.trim().to_lowercase().replace('_', "-").as_str() {
                    $($name $(| $alias)* => Ok(Self::$variant(Default::default())),)*
                    _ => Err(UnknownKind(name.to_owned())),
                }
            }
        }

        /// The packets' half of any law. As an enum, it is chosen once for a batch, and then inlined.
        pub(crate) enum AnyDiscipline {
            $($variant(<$module::Config as Algorithm>::Discipline),)*
            OutsideAqm(OnArrival<dyn Aqm>),
            Outside(Outside),
        }

        impl AnyDiscipline {
            /// Keeps what it can of an earlier law, if that is of its own kind.
            pub fn inherit(&mut self, earlier: &Self) {
                $(if let (Self::$variant(law), Self::$variant(earlier)) = (&mut *self, earlier) {
                    law.inherit(earlier);
                })*
            }
        }

        /// Evaluates an expression with the law that is inside an [`AnyDiscipline`], as its own type.
        macro_rules! with_discipline {
            ($any:expr, $law:ident => $body:expr) => {
                match $any {
                    $(AnyDiscipline::$variant($law) => $body,)*
                    AnyDiscipline::OutsideAqm($law) => $body,
                    AnyDiscipline::Outside($law) => $body,
                }
            };
        }
        pub(crate) use with_discipline;
    };
}

pub(super) use algorithms;
