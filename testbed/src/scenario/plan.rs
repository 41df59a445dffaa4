//! A scenario file, expanded into one scenario for each combination of its `vary`.

use std::collections::HashSet;
use std::path::Path;

use narrows_aqm::SettingError;
use narrows_aqm::algorithm::AqmConfig;
use narrows_formats::yaml::{Document, FileError};
use serde_json::{Map, Value};

use super::{Scenario, Stack};

const MOST_RUNS: usize = 10_000;
/// Under `vary`, this lists sets of keys that change together.
const TOGETHER_KEY: &str = "together";
const AQM_KEY: &str = "link.aqm";

/// Changes to a scenario from outside its file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Overrides {
    /// The AQMs to run. One that the file has keeps its settings there.
    pub aqms: Vec<AqmConfig>,
    /// Keys such as `link.rate`, each with a value in YAML. A key that the file varies no longer varies.
    pub settings: Vec<(String, String)>,
}

/// One combination of the varied keys.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Case {
    /// Those keys, with their values as written.
    pub settings: Map<String, Value>,
    /// The scenario that they make, with every default filled in.
    pub scenario: Scenario,
}

/// Every case of a scenario file, checked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The file's name without its ending, or the built-in scenario's.
    pub name: String,
    /// The file's text.
    pub source: String,
    /// The cases, with the last key varying fastest.
    pub cases: Vec<Case>,
}

type Axis = (String, Vec<Document>);

impl Plan {
    /// Expands `document`. `engine_check` may refuse a case that the engine cannot run.
    pub fn new(
        document: &Document,
        overrides: &Overrides,
        engine_check: impl Fn(&Scenario) -> Result<(), SettingError>,
    ) -> Result<Self, FileError> {
        let mut base = document.clone();
        let mut axes = base.take_lists("vary")?;
        if !overrides.aqms.is_empty() {
            choose_aqms(&base, &mut axes, &overrides.aqms)?;
        }
        let mut fixed = Vec::new();
        for (key, text) in &overrides.settings {
            let value = Document::parse(&format!("--set {key}"), text)?.without_lines();
            match key.strip_prefix("vary.") {
                Some(key) => replace_axis(&mut axes, key, value.items()),
                None => {
                    axes.retain(|(varied, _)| varied != key);
                    // Set inside the varied values too, so that their labels stay true.
                    for (varied, values) in &mut axes {
                        let Some(inner) = key.strip_prefix(&format!("{varied}.")) else { continue };
                        values.iter_mut().try_for_each(|varied_value| varied_value.set(inner, &value))?;
                    }
                    fixed.push((key.clone(), value));
                }
            }
        }
        let refuse = |key: &str, rule: String| document.locate(&SettingError::new(key, rule));
        let too_many = || match axes.is_empty() {
            true => refuse("repeats", format!("makes more than the limit of {MOST_RUNS} runs")),
            false => refuse("vary", format!("with `repeats`, makes more than the limit of {MOST_RUNS} runs")),
        };
        if let Some((key, _)) = axes.iter().find(|(_, values)| values.is_empty()) {
            return Err(refuse("vary", format!("`{}` needs at least one value", key.escape_debug())));
        }
        let count = axes.iter().try_fold(1usize, |count, (_, values)| count.checked_mul(values.len()));
        let count = count.filter(|&count| count <= MOST_RUNS).ok_or_else(too_many)?;

        let (mut cases, mut seen) = (Vec::new(), HashSet::new());
        for number in 0..count {
            let mut chosen = combination(&axes, number)?;
            chosen.retain(|(key, _)| fixed.iter().all(|(set, _)| set != key));
            let settings: Map<_, _> =
                chosen.iter().map(|(key, value)| (key.clone(), value.to_json())).collect();
            if !seen.insert(settings.clone()) {
                return Err(refuse(
                    "vary",
                    "lists a value twice; use `repeats` to run a case again".to_owned(),
                ));
            }
            let changes = chosen.iter().chain(&fixed).map(|(key, value)| (key, value));
            let mut scenario = scenario_with(base.clone(), changes.collect(), &engine_check)?;
            scenario.inform_programs(&document.beside(Path::new(".")), &settings);
            cases.push(Case { settings, scenario });
        }
        let runs: u64 = cases.iter().map(|case| u64::from(case.scenario.repeats.unwrap_or(1))).sum();
        if runs > MOST_RUNS as u64 {
            return Err(too_many());
        }
        Ok(Self { name: document.name(), source: document.source().to_owned(), cases })
    }

    /// Each run's case and seed. Every case runs once before any repeats, so drift affects all alike.
    pub fn runs(&self) -> Vec<(&Case, u64)> {
        let repeats = self
            .cases
            .iter()
            .flat_map(|case| case.scenario.seeds().enumerate().map(move |seed| (case, seed)));
        let mut runs: Vec<_> = repeats.collect();
        runs.sort_by_key(|&(_, (repeat, _))| repeat);
        runs.into_iter().map(|(case, (_, seed))| (case, seed)).collect()
    }

    /// Differs between plans that would not give the same runs: FNV-1a of their settings and traces.
    pub fn fingerprint(&self) -> String {
        let mut hash = FNV_BASIS;
        let mut add = |byte: u8| hash = fnv_step(hash, byte);
        for Case { settings, scenario } in &self.cases {
            // Keys that are not set, and the default stack, are left out, so that a later release's new keys change nothing.
            let mut scenario = scenario.clone();
            for group in &mut scenario.flows {
                group.stack.take_if(|stack| Some(*stack) == group.tcp.as_deref().map(Stack::default_for));
            }
            narrows_formats::yaml::to_json(&(settings, &scenario)).to_string().bytes().for_each(&mut add);
            let forward = scenario.bottlenecks().into_iter().map(|(_, link)| link);
            for trace in scenario.reverse.iter().chain(forward).flat_map(|link| link.traces()) {
                trace.times_ms().iter().flat_map(|time| time.to_le_bytes()).for_each(&mut add);
                trace.table_digest().into_iter().flat_map(u64::to_le_bytes).for_each(&mut add);
            }
        }
        format!("{hash:016x}")
    }
}

fn combination(axes: &[Axis], mut number: usize) -> Result<Vec<(String, Document)>, FileError> {
    let mut chosen = Vec::new();
    for (key, values) in axes.iter().rev() {
        let value = &values[number % values.len()];
        let settings =
            if key == TOGETHER_KEY { value.entries(key)? } else { vec![(key.clone(), value.clone())] };
        chosen.splice(0..0, settings);
        number /= values.len();
    }
    Ok(chosen)
}

fn scenario_with(
    mut document: Document,
    mut changes: Vec<(&String, &Document)>,
    engine_check: impl Fn(&Scenario) -> Result<(), SettingError>,
) -> Result<Scenario, FileError> {
    // `link.aqm` must be in place before `link.aqm.target` goes into it.
    changes.sort_by_key(|(key, _)| key.matches('.').count());
    changes.into_iter().try_for_each(|(key, value)| document.set(key, value))?;
    let mut scenario: Scenario = document.deserialize()?;
    document.load_trace(&mut scenario.link, &["link"])?;
    scenario.reverse.iter_mut().try_for_each(|link| document.load_trace(link, &["reverse"]))?;
    for (name, link) in scenario.links.iter_mut().flat_map(|links| &mut links.0) {
        document.load_trace(link, &["links", name])?;
    }
    scenario.complete().and_then(|()| engine_check(&scenario)).map_err(|error| document.locate(&error))?;
    Ok(scenario)
}

fn replace_axis(axes: &mut Vec<Axis>, key: &str, values: Vec<Document>) {
    match axes.iter_mut().find(|(varied, _)| varied == key) {
        Some(axis) => axis.1 = values,
        None => axes.insert(0, (key.to_owned(), values)),
    }
}

fn choose_aqms(base: &Document, axes: &mut Vec<Axis>, wanted: &[AqmConfig]) -> Result<(), FileError> {
    let varied = axes.iter().find(|(key, _)| key == AQM_KEY).map(|(_, values)| values.clone());
    let mut written = Vec::new();
    for value in varied.unwrap_or_else(|| base.get(AQM_KEY).into_iter().collect()) {
        written.push((value.deserialize::<AqmConfig>()?.kind(), value));
    }
    let mut values = Vec::new();
    for kind in wanted.iter().map(AqmConfig::kind) {
        let before = values.len();
        values.extend(written.iter().filter(|entry| entry.0 == kind).map(|entry| entry.1.clone()));
        if values.len() == before {
            values.push(Document::parse("--aqm", kind)?.without_lines());
        }
    }
    replace_axis(axes, AQM_KEY, values);
    Ok(())
}

const FNV_BASIS: u64 = 0xcbf2_9ce4_8422_2325;

fn fnv_step(hash: u64, byte: u8) -> u64 {
    (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
}

/// The same in every release, unlike the standard library's hashes.
#[cfg(all(feature = "linux", target_os = "linux"))]
pub(crate) fn fingerprint_of(text: &str) -> String {
    format!("{:016x}", text.bytes().fold(FNV_BASIS, fnv_step))
}
