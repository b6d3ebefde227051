// Keep the view in front up to date with the design, and mark every result that is of another one.
zth.views = (() => {
  const { byId, set } = zth;
  const FOLLOWING = ["solid", "dynamics", "sweep", "model", "optimise"];
  const FILLED = ["heating", "sweep", "model", "optimise"];

  let view = null;
  let now = null; // {design, panel, lineage}, with the accepted edits only
  let listed = "";
  let followed = {};
  const filled = {};
  const origins = {}; // the design that each kind of result is of
  const greyed = document.head.appendChild(document.createElement("style"));

  const mark = () => {
    const marked = [...document.querySelectorAll("[data-of]")].flatMap((note) => {
      const origin = origins[note.dataset.of];
      const stale = Boolean(origin) && !zth.same(origin, zth.design.current());
      note.classList.toggle("shown", stale);
      return stale ? note.dataset.marks.split(" ").map((id) => `#${id}`) : [];
    });
    const rule = marked.length ? `${marked} { opacity: 0.4; }` : "";
    if (greyed.textContent !== rule) greyed.textContent = rule;
  };

  // A view's ranges and limits are the user's until another template or file is opened.
  const update = () => {
    if (!now || !zth.design.isSettled()) return;
    if (FOLLOWING.includes(view) && !zth.same(followed[view], now.design)) {
      set(`${view}-design`, { data: (followed[view] = now.design) });
    }
    if (FILLED.includes(view) && filled[view] !== now.lineage) {
      filled[view] = now.lineage;
      set(`${view}-opened`, { data: now.design });
    }
    const choices = JSON.stringify([now.panel.ports, now.panel.choices.map((own) => [own.value, own.fitted])]);
    if (view !== "design" && choices !== listed) set("choices", { data: (listed = choices) });
  };

  const asOptions = (choices) => choices.map(({ value, label }) => ({ value, label }));

  // Dash's sliders take no label of their own.
  const labelSliders = () => {
    for (const thumb of document.querySelectorAll("[data-label] [role=slider]")) {
      const name = thumb.closest("[data-label]").dataset.label;
      if (thumb.getAttribute("aria-label") !== name) thumb.setAttribute("aria-label", name);
    }
  };

  const start = () => {
    zth.design.start().then(zth.jobs.reattach);
    const watcher = new MutationObserver(labelSliders);
    for (const id of ["solid-view", "sweep-controls"]) watcher.observe(byId(id), { childList: true, subtree: true });
    labelSliders();
  };

  return {
    mark,

    turn(name, tabs) {
      if (!view) start();
      view = name;
      setTimeout(update);
      zth.live.resume();
      return tabs.map((tab) => tab.value !== view);
    },

    follow(design, panel, lineage) {
      now = { design, panel, lineage };
      update();
    },

    // After an outage, ask again for what was lost in it.
    resume() {
      followed = {};
      update();
    },

    vouch(name, design) {
      origins[name] = design;
      mark();
    },

    // The values that a row of ranges can choose. Its own stays, even if the design has lost it.
    options(table, path) {
      const own = now.panel.choices.filter(({ value }) => table === "sweep" || !value.endsWith(".material"));
      return asOptions(!path || own.some(({ value }) => value === path) ? own : [...own, { value: path, label: path }]);
    },

    suggest: (table, path) => now.panel.choices.find(({ value }) => value === path)?.[table === "sweep" ? "list" : "range"] ?? ["", ""],

    // The options and the values of a calibration's two lists.
    fittable(chosen, port) {
      const [choices, ports] = [now.panel.choices.filter((own) => own.fitted), ["device", ...now.panel.ports]];
      const paths = choices.map((own) => own.value);
      const kept = (chosen ?? []).filter((path) => paths.includes(path));
      const first = paths.filter((path) => path.endsWith(".interface")).slice(0, 1);
      return [asOptions(choices), kept.length ? kept : first, ports, ports.includes(port) ? port : ports[0]];
    },
  };
})();
