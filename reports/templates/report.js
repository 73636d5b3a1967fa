
const all = (selector) => [...document.querySelectorAll(selector)];

const openTarget = () => document.getElementById(location.hash.slice(1))?.closest("details")?.setAttribute("open", "");
addEventListener("hashchange", openTarget);
addEventListener("click", (event) => event.target.hash === location.hash && openTarget());
openTarget();

// The filter reads the overview, and hides a scenario wherever it stands.
document.getElementById("filter")?.addEventListener("input", (event) => {
  const wanted = event.target.value.toLowerCase();
  const matching = all(".overview tbody").filter((row) => row.textContent.toLowerCase().includes(wanted));
  const places = new Set(matching.map((row) => row.dataset.place));
  for (const part of all("[data-place]")) part.hidden = !places.has(part.dataset.place);
});

// Paper cannot be clicked. Of many scenarios, the details are printed only for those that the reader opened.
const mostPrintedInFull = 5;
let openedForPrint = [];
addEventListener("beforeprint", () => {
  const isShort = all(".scenario:not([hidden])").length <= mostPrintedInFull;
  openedForPrint = all(isShort ? "details:not([open])" : "details:not([open], .scenario)");
  for (const part of openedForPrint) part.open = true;
  for (const image of all("details[open] img")) image.loading = "eager";
});
addEventListener("afterprint", () => {
  for (const part of openedForPrint) part.open = false;
});
