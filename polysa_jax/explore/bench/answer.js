// This file fills the panels of an answer. Their HTML comes from Python, which has escaped the user's text.

function offerMoreRows(table) {
  const next = () => table.querySelector("template");
  if (!next()) return;
  const button = table.appendChild(document.createElement("button"));
  const label = () => (button.textContent = `Show more (${next().dataset.left} left)`);
  button.onclick = () => {
    table.querySelector("tbody").append(next().content);
    next().remove();
    if (next()) label();
    else button.remove();
  };
  label();
}

function fillPanel(panel, { html, figure }) {
  emptyPanel(panel);
  panel.innerHTML = html;
  panel.querySelectorAll(".polysa-table").forEach(offerMoreRows);
  if (figure) drawFigure(panel, figure);
}
