//! How commands name a scenario and change it.

use std::path::{Path, PathBuf};

use narrows_aqm::SettingError;
use narrows_aqm::algorithm::AqmConfig;
use narrows_formats::yaml::Document;
use narrows_testbed::scenario::{BUILT_IN, Overrides, Plan, Scenario};

use crate::output::BadArgument;
use crate::table;

/// Refuses what an engine cannot run.
pub type EngineCheck = fn(&Scenario) -> Result<(), SettingError>;

#[derive(clap::Args)]
pub struct Choice {
    /// A YAML file or a built-in name; without one, a short comparison of the AQMs
    pub scenario: Option<PathBuf>,
    /// Run these AQMs instead of the scenario's, such as red,pi,vrc
    #[arg(long, value_name = "KINDS", value_delimiter = ',')]
    aqm: Vec<AqmConfig>,
    /// Change a key, such as link.rate=50mbit, repeats=5 or vary.flows.0.count=[5,10]
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

impl Choice {
    pub fn document(&self) -> anyhow::Result<Document> {
        open(self.scenario.as_deref().unwrap_or(Path::new(BUILT_IN[0].name)))
    }

    pub fn plan(&self, check: EngineCheck) -> anyhow::Result<Plan> {
        let mut overrides = Overrides::default();
        overrides.aqms = self.aqm.clone();
        overrides.settings = self.set.clone();
        let document = self.document()?;
        crate::stability::warn(&[document.doubts(), crate::surprises::of_settings(&self.set)].concat());
        Ok(Plan::new(&document, &overrides, check)?)
    }
}

/// A file or, if there is none of that name, a built-in scenario.
pub fn open(name: &Path) -> anyhow::Result<Document> {
    let built_in = BUILT_IN.iter().find(|scenario| name.as_os_str().eq_ignore_ascii_case(scenario.name));
    match built_in.filter(|_| !name.is_file()) {
        Some(scenario) => Ok(Document::parse(scenario.name, scenario.source)?),
        None if !name.exists() && name.extension().is_none() => {
            let message = format!(
                "{} is neither a file nor a built-in scenario; see `narrows sim --list`",
                name.display()
            );
            Err(BadArgument(message).into())
        }
        None => Ok(Document::read(name)?),
    }
}

/// Those that the engine can run.
pub fn list(check: EngineCheck) -> anyhow::Result<String> {
    let (mut rows, mut titles) = (Vec::new(), vec!["Title".to_owned()]);
    for scenario in BUILT_IN {
        let Ok(plan) =
            Plan::new(&Document::parse(scenario.name, scenario.source)?, &Overrides::default(), check)
        else {
            continue;
        };
        let seconds: f64 = plan.runs().iter().map(|(case, _)| case.scenario.duration().seconds()).sum();
        rows.push(vec![plan.name.clone(), plan.runs().len().to_string(), format!("{:.0}", seconds / 60.0)]);
        titles.push(plan.cases[0].scenario.title.clone().unwrap_or_default());
    }
    let table = table::render(&["Name", "Runs", "Minutes"], &rows);
    Ok(table.lines().zip(titles).map(|(line, title)| format!("{line}  {title}\n")).collect())
}
