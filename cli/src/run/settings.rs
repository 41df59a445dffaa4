//! A running router's configuration, as the user wrote it. Changes are made to that, so that whatever was
//! left to its default is worked out again.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use narrows_router::yaml::{self, Document, FileError};
use narrows_router::{Remote, RouterConfig, RouterError};

use crate::output::note;
use crate::protocol::{Reply, Request};

pub struct Settings {
    file: PathBuf,
    router: Remote,
    in_force: Mutex<(Document, RouterConfig)>,
}

impl From<FileError> for Reply {
    fn from(error: FileError) -> Self {
        Self::Refused(format!("{error}; nothing was changed"))
    }
}

impl Settings {
    pub fn new(file: PathBuf, router: Remote, document: Document, config: RouterConfig) -> Self {
        Self { file, router, in_force: Mutex::new((document, config)) }
    }

    pub fn answer(&self, request: Request) -> Reply {
        let reply = match request {
            Request::Stats => return self.router.status().map_or_else(failed, Reply::Status),
            Request::Show => return show(&self.in_force.lock().unwrap_or_else(PoisonError::into_inner).1),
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
        note(news);
        *in_force = (document, config);
        Ok(show(&in_force.1))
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
    Ok(crate::request::edited(document, port, settings)?)
}

fn show(config: &RouterConfig) -> Reply {
    let text = || anyhow::Ok(yaml::to_string(&config.effective()?)?);
    text().map_or_else(failed, |yaml| Reply::Config(yaml, crate::stability::of_router(config)))
}

fn failed(error: impl ToString) -> Reply {
    Reply::Failed(error.to_string())
}
