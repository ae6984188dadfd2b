// This file loads Plotly's library and draws its figures.

// All workbenches on a page share one copy of the library.
const plotly = (globalThis[Symbol.for("polysa.plotly")] ??= { ...deferred(), hasArrived: false });

function deferred() {
  let resolve;
  return { library: new Promise((given) => (resolve = given)), resolve };
}

function receivePlotly(source) {
  if (plotly.hasArrived) return;
  plotly.hasArrived = true;
  // With these two names the bundle exports itself to us, and not to a module loader that the page may have.
  const parts = ["const module = { exports: {} }, define = undefined;\n", source, "\nexport default module.exports;"];
  const address = URL.createObjectURL(new Blob(parts, { type: "text/javascript" }));
  plotly.resolve(import(address).then((loaded) => loaded.default).finally(() => URL.revokeObjectURL(address)));
}

// The figure has its data from the start, so no timing can leave its axes empty.
async function drawFigure(panel, json) {
  const place = panel.appendChild(document.createElement("div"));
  place.className = "polysa-figure";
  try {
    const library = await plotly.library;
    if (place.parentNode !== panel) return;
    const { data, layout } = JSON.parse(json);
    place.style.height = `${layout.height}px`;
    place.release = () => library.purge(place); // a page has few WebGL contexts
    await library.newPlot(place, data, layout, { responsive: true, displaylogo: false });
  } catch (error) {
    place.textContent = `The figure cannot be drawn: ${error}`;
  }
}

function emptyPanel(panel) {
  for (const place of panel.querySelectorAll(".polysa-figure")) place.release?.();
  panel.replaceChildren();
}
