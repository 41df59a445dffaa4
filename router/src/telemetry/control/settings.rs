//! A running router's configuration, as the user wrote it. Changes are made to that, so that whatever was
//! left to its default is worked out again.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use super::protocol::{Reply, Request};
use crate::yaml::{self, Document, FileError};
use crate::{Remote, RouterConfig, RouterError};

pub struct Settings {
    file: PathBuf,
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
        file: PathBuf,
        router: Remote,
        document: Document,
        config: RouterConfig,
        announce: fn(&str),
        review: fn(&RouterConfig) -> Vec<String>,
    ) -> Self {
        Self { file, router, in_force: Mutex::new((document, config)), announce, review }
    }

    fn show(&self, config: &RouterConfig) -> Reply {
        let text =
            config.effective().map_err(failed).and_then(|config| yaml::to_string(&config).map_err(failed));
        text.map_or_else(|failure| failure, |yaml| Reply::Config(yaml, (self.review)(config)))
    }

    pub fn answer(&self, request: Request) -> Reply {
        let reply = match request {
            Request::Stats => return self.router.status().map_or_else(failed, Reply::Status),
            Request::Show => {
                return self.show(&self.in_force.lock().unwrap_or_else(PoisonError::into_inner).1);
            }
            Request::Reload => {
                self.change(&format!("reloaded {}", self.file.display()), |_| Ok(Document::read(&self.file)?))
            }
            Request::Set { port, settings } => {
                let list: Vec<_> = settings.iter().map(|(key, value)| format!("{key}={value}")).collect();
                let news = format!("set {port} {}", list.join(" ")).escape_debug().to_string();
                // The mistake is in the command, not in the file.
                let blameless = |refusal: Box<Reply>| match *refusal {
                    Reply::Refused(reason) => Reply::Refused(
                        reason.trim_start_matches(&format!("{}: ", self.file.display())).to_owned(),
                    )
                    .into(),
                    other => other.into(),
                };
                self.change(&news, |(document, config)| edited(document, config, &port, &settings))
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
        let config = RouterConfig::from_document(&document).map_err(Reply::from)?;
        self.router.reconfigure(&config).map_err(|error| match error {
            RouterError::Setting(error) => document.locate(&error).into(),
            error => failed(error),
        })?;
        (self.announce)(news);
        *in_force = (document, config);
        Ok(self.show(&in_force.1))
    }
}

fn edited(
    document: &Document,
    config: &RouterConfig,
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
    Ok(super::protocol::edited(document, port, settings)?)
}

fn failed(error: impl ToString) -> Reply {
    Reply::Failed(error.to_string())
}
