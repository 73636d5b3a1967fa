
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

// The figures of many scenarios load only as each is opened. They must load then, or a print would leave them blank.
for (const scenario of all(".folded")) {
  scenario.addEventListener("toggle", () => scenario.querySelectorAll("img").forEach((image) => (image.loading = "eager")));
}

// Paper cannot be clicked. Of many scenarios, the details are printed only for those that the reader opened.
let openedForPrint = [];
addEventListener("beforeprint", () => {
  openedForPrint = all("details:not([open], .folded)");
  for (const part of openedForPrint) part.open = true;
});
addEventListener("afterprint", () => {
  for (const part of openedForPrint) part.open = false;
});
