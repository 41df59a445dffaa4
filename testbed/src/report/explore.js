// Puts an interactive plot in the place of each time plot's SVG, once it comes into view. All share one time axis.
"use strict";
(() => {
  const plots = [];
  /** @type {?number[]} The zoomed times, or null for the whole of each run. */
  let range = null;

  /** Plotly reads tags and entities in its labels. @param {string} text */
  const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

  const traces = (chart) =>
    chart.curves.flatMap((curve, position) =>
      curve.lines.map(([x, y], member) => ({
        x,
        y,
        mode: "lines",
        name: plain(curve.label || chart.y_label),
        legendgroup: String(position),
        showlegend: member === 0 && curve.label !== "",
        line: { color: curve.colour, width: 1.3, dash: curve.is_dashed ? "dash" : "solid" },
      })),
    );

  const layout = (chart) => ({
    title: { text: plain(chart.title), font: { size: 15 }, yref: "paper", y: 1, yanchor: "bottom", pad: { b: 8 } },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1a1a1a" },
    height: 340,
    margin: { l: 58, r: 14, t: 52, b: 40 },
    xaxis: { title: { text: plain(chart.x_label), standoff: 4 }, range: [...(range ?? [0, chart.end_s])] },
    yaxis: { title: { text: plain(chart.y_label), standoff: 6 }, rangemode: "tozero", fixedrange: true },
    legend: { orientation: "h", y: -0.22, yanchor: "top", tracegroupgap: 0 },
    hovermode: "x unified",
    hoverlabel: { namelength: 40 },
    // A finger must still scroll the page; there, the buttons zoom.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  });

  const options = {
    responsive: true,
    displaylogo: false,
    showTips: false,
    doubleClick: "autosize",
    modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]],
  };

  /** Only a user's own change names the ends one by one, so the others do not echo it. */
  function share(change) {
    if (change["xaxis.autorange"]) range = null;
    else if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) range = [...this.layout.xaxis.range];
    else return;
    for (const { element, end_s } of plots) {
      Plotly.relayout(element, { "xaxis.range": [...(range ?? [0, end_s])] });
    }
  }

  function startPlotly() {
    const script = document.createElement("script");
    script.text = document.getElementById("plotly").text;
    document.body.append(script);
  }

  async function draw(figure) {
    if (!window.Plotly) startPlotly();
    const chart = JSON.parse(figure.querySelector("script").textContent);
    const element = figure.appendChild(document.createElement("div"));
    figure.classList.add("live");
    figure.setAttribute("role", "group");
    await Plotly.newPlot(element, traces(chart), layout(chart), options);
    plots.push({ element, end_s: chart.end_s });
    element.on("plotly_relayout", share.bind(element));
  }

  const watcher = new IntersectionObserver((entries) => {
    for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
      watcher.unobserve(target);
      draw(target);
    }
  });
  const watch = (part) => part.querySelectorAll("figure.over-time").forEach((figure) => watcher.observe(figure));
  watch(document);

  for (const deferred of document.querySelectorAll("details > noscript")) {
    const details = deferred.parentElement;
    const unfold = () => {
      deferred.outerHTML = deferred.textContent;
      watch(details);
    };
    // It may have been unfolded while the page was loading.
    if (details.open) unfold();
    else details.addEventListener("toggle", unfold, { once: true });
  }
  document.querySelectorAll(".with-scripts").forEach((note) => note.removeAttribute("hidden"));
})();
