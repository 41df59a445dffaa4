//! `narrows ctl`.

use narrows_router::Summary;

use crate::commands::linux::connection::Connection;
use crate::commands::linux::summary;
use crate::output::print;
use narrows_router::telemetry::control::Request;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    connection: Connection,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print each port's statistics since the start
    Stats {
        /// Print everything, as JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the configuration in force, with its defaults filled in
    Show,
    /// Change a port's settings: all those given, or none
    Set {
        /// The port's name
        port: String,
        /// Such as rate=20mbit, aqm=pi or aqm.target=30p. KEY= alone goes back to the default
        #[arg(value_name = "KEY=VALUE", required = true, value_parser = setting)]
        settings: Vec<(String, String)>,
    },
    /// Read the configuration file again, as SIGHUP does; this undoes what `set` has changed
    Reload,
}

pub fn ctl(Arguments { connection, action }: Arguments) -> anyhow::Result<()> {
    match action {
        Action::Stats { json: true } => print(serde_json::to_string_pretty(&connection.status()?)? + "\n"),
        Action::Stats { json: false } => {
            let mut so_far = Summary::default();
            so_far
                .ports
                .extend(connection.status()?.ports.into_iter().map(|(name, port)| (name, port.statistics)));
            print(summary::table(&so_far))
        }
        Action::Show => print(connection.configure(&Request::Show)?),
        Action::Set { port, settings } => connection.configure(&Request::Set { port, settings }).map(drop),
        Action::Reload => connection.configure(&Request::Reload).map(drop),
    }
}

fn setting(text: &str) -> Result<(String, String), String> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.is_empty())
        .ok_or("write KEY=VALUE, such as rate=20mbit")?;
    if key != "trace" || value.is_empty() {
        return Ok((key.to_owned(), value.to_owned()));
    }
    // The router has another working folder. JSON's strings are YAML's too.
    let file = std::path::absolute(value).map_err(|error| error.to_string())?;
    Ok((key.to_owned(), serde_json::to_string(&file).map_err(|error| error.to_string())?))
}
