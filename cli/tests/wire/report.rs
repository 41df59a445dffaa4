//! The report, in a browser that has no network.

use std::fs;

use anyhow::Result;
use narrows_bench::browser::Browser;
use serde_json::json;

use crate::support::{Workshop, outputs};

crate::tests![plots_zoom_together_show_values_and_keep_names_as_text];

const HOSTILE: &str = r#"</script><img src=x onerror="window.owned=1"><!--<a href='http://x'>&amp;%{y}"#;

fn plots_zoom_together_show_values_and_keep_names_as_text() -> Result<()> {
    let shop = Workshop::new()?;
    let scenario = json!({
        "title": HOSTILE, "duration": "10s", "link": { "rate": "5mbit", "aqm": "red" },
        "flows": [{ "name": HOSTILE, "tcp": "cubic", "count": 2 }, { "name": "steady", "udp": "1mbit" }],
        "vary": { "flows.0.count": [2, 1, 3, 4, 5, 6, 7] },
    });
    fs::write(shop.path("s.yaml"), scenario.to_string())?;
    outputs(shop.narrows().args(["sim", "s.yaml", "--out", "out"]))?;
    let page = shop.path("out/report.html");
    let mut browser = Browser::start(1280)?;
    browser.open(&page)?;
    browser.evaluate(
        "const plots = () => [...document.querySelectorAll('.js-plotly-plot')];
         const plot = (title) => plots().find((plot) => plot.layout.title.text.startsWith(title));
         const at = (element, x) => { const box = element.getBoundingClientRect(); return [box.x + x * box.width, box.y + box.height / 2]; };
         document.querySelector('[aria-label^=\"Goodput of each\"]').scrollIntoView({ block: 'center' })",
    )?;
    browser.wait_until("plots().length >= 5 && plots().every((plot) => plot.querySelector('.nsewdrag'))")?;
    let mut place = |element: &str, share: f64| -> Result<[f64; 2]> {
        Ok(serde_json::from_value(
            browser.evaluate(&format!("at(plot('Goodput').querySelector('{element}'), {share})"))?,
        )?)
    };
    let [from, middle, to, legend] = [
        place(".nsewdrag", 0.2)?,
        place(".nsewdrag", 0.4)?,
        place(".nsewdrag", 0.6)?,
        place(".legendtoggle", 0.1)?,
    ];

    browser.mouse("mouseMoved", middle, false)?;
    browser
        .wait_until("/steady : (0\\.9|1)/.test(plot('Goodput').querySelector('.hoverlayer').textContent)")?;
    for (kind, place, is_down) in [
        ("mousePressed", from, true),
        ("mouseMoved", middle, true),
        ("mouseMoved", to, true),
        ("mouseReleased", to, false),
    ] {
        browser.mouse(kind, place, is_down)?;
    }
    browser.wait_until("plots().every((plot) => plot.layout.xaxis.range.map(Math.round).join() == '2,6')")?;
    for (kind, is_down) in [("mouseMoved", false), ("mousePressed", true), ("mouseReleased", false)] {
        browser.mouse(kind, legend, is_down)?;
    }
    browser.wait_until("plot('Goodput').data[0].visible == 'legendonly'")?;

    // The seventh case starts folded, and joins the zoom when it is opened.
    browser.evaluate(
        "const folded = document.querySelector('details:not([open]):has(noscript)');
         folded.open = true;
         folded.scrollIntoView()",
    )?;
    browser.wait_until(
        "folded.querySelector('.js-plotly-plot')?.layout.xaxis.range.map(Math.round).join() == '2,6'",
    )?;
    assert_eq!(browser.evaluate("folded.querySelectorAll('.over-time > svg').length")?, 5);

    // One name and one colour, in each plot that has the group.
    let legends = "['Goodput', 'Congestion', 'Latency'].map(plot).map((plot) => [plot.querySelector('.legendtext').textContent, plot.data[0].line.color])";
    assert_eq!(browser.evaluate(legends)?, json!(vec![[HOSTILE, "#0072B2"]; 3]));
    let harm = "[window.owned ?? 0, document.querySelectorAll('img, a[href], svg a').length, document.querySelector('h1').textContent]";
    assert_eq!(browser.evaluate(harm)?, json!([0, 0, HOSTILE]));
    let is_trouble = |event: &&serde_json::Value| match event["method"].as_str().unwrap_or_default() {
        "Network.requestWillBeSent" => {
            let url = event["params"]["request"]["url"].as_str().unwrap_or_default();
            !url.starts_with("data:") && !url.ends_with("/report.html")
        }
        method => ["Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded"].contains(&method),
    };
    assert_eq!(browser.events.iter().find(is_trouble), None);

    let mut phone = Browser::start(360)?;
    phone.call("Emulation.setScriptExecutionDisabled", json!({ "value": true }))?;
    phone.open(&page)?;
    phone.evaluate("for (const details of document.querySelectorAll('details')) details.open = true")?;
    let widths = "[document.documentElement.scrollWidth <= 360, [...document.querySelectorAll('.over-time > svg')].filter((svg) => svg.clientWidth > 300).length]";
    assert_eq!(phone.evaluate(widths)?, json!([true, 7 * 5]));
    Ok(())
}
