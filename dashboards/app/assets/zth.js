// The browser's share of the dashboard: gathering edits, switching views and keeping the link.
(() => {
  let wanted = null;
  let asked = null;
  let patience = null;
  const filled = {};
  const dash = () => window.dash_clientside;

  // One request at a time: while a slider is dragged, only its latest position waits its turn.
  const ask = () => {
    if (patience || asked === wanted) return;
    asked = wanted;
    patience = setTimeout(answered, 5000);
    dash().set_props("wanted", { data: wanted });
  };
  const answered = () => {
    clearTimeout(patience);
    patience = null;
    ask();
  };

  window.dash_clientside = Object.assign({}, window.dash_clientside, {
    zth: {
      open(design) {
        wanted = design;
        answered();
      },

      answered,

      // Keep a field and its slider in step, and ask for the design that they describe.
      edit(text, position, about) {
        const skip = dash().no_update;
        const slid = dash().callback_context.triggered_id.kind === "slider";
        const typed = /^\s*([-+.\de]+)\s*(\S*)\s*$/.exec((text || "").replace(/[µμ]/, "u"));
        if (slid) text = `${Number(position.toPrecision(9))} ${about.unit}`.trim();
        wanted = { text: wanted.text, edits: { ...wanted.edits, [about.path]: text || "" } };
        ask();
        if (slid) return [text, skip];
        return [skip, typed && typed[2] === about.unit && isFinite(typed[1]) ? Number(typed[1]) : skip];
      },

      route(view) {
        return ["design", "dynamics", "sweep", "model", "optimise", "measured"].map((name) => name !== view);
      },

      // Only the view in front is kept up to date with the design.
      follow(view, link, design) {
        if (!design) return;
        history.replaceState(null, "", link);
        if (view === "dynamics" || view === "model") dash().set_props(`${view}-design`, { data: design });
        if (["sweep", "model", "optimise"].includes(view) && filled[view] !== design.text) {
          filled[view] = design.text;
          dash().set_props("filled", { data: { view, design } });
        }
      },
    },
  });

  // Dash's sliders take no label of their own.
  document.addEventListener("DOMContentLoaded", () => {
    let due = false;
    const label = () => {
      due = false;
      for (const thumb of document.querySelectorAll("[data-label] [role=slider]")) {
        const name = thumb.closest("[data-label]").dataset.label;
        if (thumb.getAttribute("aria-label") !== name) thumb.setAttribute("aria-label", name);
      }
    };
    new MutationObserver(() => {
      if (!due) due = setTimeout(label, 300);
    }).observe(document.body, { childList: true, subtree: true });
  });
})();
