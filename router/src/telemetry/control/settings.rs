//! A running router's configuration, as the user wrote it. Changes are made to that, so that whatever was
//! left to its default is worked out again.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use super::protocol::{Reply, Request};
use crate::yaml::{self, Document, FileError};
use crate::{Remote, RouterConfig, RouterError};

/// Where a router's settings come from.
pub trait Source: Send + Sync {
    /// What errors call the document.
    fn name(&self) -> String;
    /// The keys under which the ports stand.
    fn ports_path(&self) -> &[&str];
    fn read(&self) -> Result<Document, FileError>;
    fn convert(&self, document: &Document) -> Result<RouterConfig, FileError>;
}

/// A router's own file.
pub struct ConfigFile(pub PathBuf);

impl Source for ConfigFile {
    fn name(&self) -> String {
        self.0.display().to_string()
    }

    fn ports_path(&self) -> &[&str] {
        &["ports"]
    }

    fn read(&self) -> Result<Document, FileError> {
        Document::read(&self.0)
    }

    fn convert(&self, document: &Document) -> Result<RouterConfig, FileError> {
        RouterConfig::from_document(document)
    }
}

pub struct Settings {
    source: Box<dyn Source>,
    router: Remote,
    in_force: Mutex<(Document, RouterConfig)>,
    /// Hears of each change that was made.
    announce: fn(&str),
    /// Gives the warnings that go back with a configuration.
    review: fn(&RouterConfig) -> Vec<String>,
}

impl From<FileError> for Reply {
    fn from(error: FileError) -> Self {
        Self::Refused(format!("{error}; nothing was changed"))
    }
}

impl Settings {
    pub fn new(
        source: Box<dyn Source>,
        router: Remote,
        document: Document,
        config: RouterConfig,
        announce: fn(&str),
        review: fn(&RouterConfig) -> Vec<String>,
    ) -> Self {
        Self { source, router, in_force: Mutex::new((document, config)), announce, review }
    }

    fn show(&self, (document, config): &(Document, RouterConfig)) -> Reply {
        let warnings = [document.doubts(), (self.review)(config)].concat();
        let text =
            config.effective().map_err(failed).and_then(|config| yaml::to_string(&config).map_err(failed));
        text.map_or_else(|failure| failure, |yaml| Reply::Config(yaml, warnings))
    }

    pub fn answer(&self, request: Request) -> Reply {
        let reply = match request {
            Request::Stats => return self.router.status().map_or_else(failed, Reply::Status),
            Request::Show => {
                return self.show(&self.in_force.lock().unwrap_or_else(PoisonError::into_inner));
            }
            Request::Reload => {
                self.change(&format!("reloaded {}", self.source.name()), |_| Ok(self.source.read()?))
            }
            Request::Set { port, settings } => {
                let list: Vec<_> = settings.iter().map(|(key, value)| format!("{key}={value}")).collect();
                let news = format!("set {port} {}", list.join(" ")).escape_debug().to_string();
                // The mistake is in the command, not in the file.
                let blameless = |refusal: Box<Reply>| match *refusal {
                    Reply::Refused(reason) => Reply::Refused(
                        reason.trim_start_matches(&format!("{}: ", self.source.name())).to_owned(),
                    )
                    .into(),
                    other => other.into(),
                };
                self.change(&news, |(document, config)| {
                    edited(document, config, self.source.ports_path(), &port, &settings)
                })
                .map_err(blameless)
            }
        };
        reply.unwrap_or_else(|refusal| *refusal)
    }

    fn change(
        &self,
        news: &str,
        propose: impl FnOnce(&(Document, RouterConfig)) -> Result<Document, Reply>,
    ) -> Result<Reply, Box<Reply>> {
        let mut in_force = self.in_force.lock().unwrap_or_else(PoisonError::into_inner);
        let document = propose(&in_force)?;
        let config = self.source.convert(&document).map_err(Reply::from)?;
        self.router.reconfigure(&config).map_err(|error| match error {
            RouterError::Setting(error) => document.locate(&error).into(),
            error => failed(error),
        })?;
        (self.announce)(news);
        *in_force = (document, config);
        Ok(self.show(&in_force))
    }
}

fn edited(
    document: &Document,
    config: &RouterConfig,
    ports_path: &[&str],
    port: &str,
    settings: &[(String, String)],
) -> Result<Document, Reply> {
    let names: Vec<_> = config.ports.0.iter().map(|(name, _)| name.as_str()).collect();
    if !names.contains(&port) {
        return Err(Reply::Refused(format!(
            "there is no port `{}`; choose from: {}",
            port.escape_debug(),
            names.join(", ")
        )));
    }
    Ok(super::protocol::edited(document, &[ports_path, &[port]].concat(), settings)?)
}

fn failed(error: impl ToString) -> Reply {
    Reply::Failed(error.to_string())
}
