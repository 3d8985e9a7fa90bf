"use strict";
// The page is complete without this; it adds finding rows, sorting them, and saving figures.
for (const link of document.querySelectorAll("figcaption a[download]")) {
  link.href = link.closest("figure").querySelector("img").src;
  link.hidden = false;
}

for (const search of document.querySelectorAll("input[type=search]")) {
  const rows = [...search.parentElement.querySelector("tbody").rows];
  search.hidden = false;
  search.addEventListener("input", () => {
    const wanted = search.value.trim().toLowerCase();
    for (const row of rows) {
      const words = [...row.querySelectorAll("td[class]")];
      const cells = words.length ? words : [row.cells[0]];
      row.hidden = !cells.some((cell) => cell.textContent.toLowerCase().includes(wanted));
    }
  });
}

const alphabet = new Intl.Collator(undefined, { numeric: true });
const amount = (text) => {
  const value = parseFloat(text.replace(/[,<>]/g, "")) * (text.endsWith(" km") ? 1000 : 1);
  return Number.isNaN(value) ? -Number.MAX_VALUE : value;
};
for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const rising = heading.getAttribute("aria-sort") !== "ascending";
    const order = heading.className === "number" ? (a, b) => amount(a) - amount(b) : alphabet.compare;
    const rows = [...body.rows].map((row) => [row.cells[heading.cellIndex].textContent, row]);
    rows.sort(([a], [b]) => (rising ? order(a, b) : order(b, a)));
    body.replaceChildren();
    for (const [, row] of rows) body.append(row);
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
  });
}

// A link to a folded section opens it, and paper gets them all.
for (const link of document.querySelectorAll("nav a")) {
  link.addEventListener("click", () => document.querySelector(`${link.hash} > .further`)?.setAttribute("open", ""));
}
addEventListener("beforeprint", () => {
  for (const part of document.querySelectorAll(".further, #verdict")) part.open = true;
});
