// The Design view: ask the server for a design's answers, quickest first, and draw them.
zth.live = (() => {
  const { element, byId } = zth;
  const MOST_PINS = 4; // more curves would crowd out the live one
  const DASHES = ["dot", "dash", "dashdot", "longdash"];
  const PAUSE = 250; // ms without an edit, before the slower stages start

  let wanted = null; // the design to solve
  let shown = null; // the one whose figures are shown
  let answer = {}; // all that its stages have said so far
  let stage = 0; // the next for `wanted`, or null after the last
  let running = null; // aborts the stages
  let celsius = true;
  let pins = [];
  const figures = {};

  // Name a pin by how it differs from the design in the panel.
  const difference = (pin) => {
    if (pin.study !== zth.panel.name()) return [pin.study];
    const now = zth.panel.texts();
    const paths = Object.keys(pin.texts).filter((path) => path in now && pin.texts[path] !== now[path]);
    const words = paths.map((path) => `${zth.panel.labelOf(path)} ${pin.texts[path] || "none"}`);
    const parts = Object.keys(pin.texts).join() === Object.keys(now).join() ? [] : ["other parts"];
    return [...parts, ...words].length ? [...parts, ...words] : ["this design"];
  };
  const plain = (text) => text.replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);

  const pinned = (name) => pins.flatMap((pin, n) => {
    if (!pin[name]) return [];
    const [[x, y], words] = [pin[name], difference(pin)];
    const short = words[0].length > 24 ? `${words[0].slice(0, 23)}…` : words[0];
    return [{
      type: "scatter", x, y: name === "ports" && celsius ? y.map((rise) => rise + pin.ambient) : y,
      name: `${plain(short)}${words[1] ? ` +${words.length - 1}` : ""}<br>${pin.name}`,
      hovertext: words.map(plain).join("<br>"), line: { color: "#1f2933", dash: DASHES[n], width: 1.2 },
    }];
  });

  // Fixed margins and sizes let Plotly lay a chart out once, and keep its axes still.
  const draw = (name) => {
    const [box, figure] = [byId(name), figures[name]];
    if (!figure || !box.clientWidth) return;
    const extra = figure.data.length ? pinned(name) : [];
    const margin = { ...figure.layout.margin, autoexpand: false, r: extra.length ? 190 : 88 };
    const layout = { ...figure.layout, margin, width: box.clientWidth, height: box.clientHeight };
    Plotly.react(box.firstChild, [...figure.data, ...extra], layout, JSON.parse(box.dataset.config));
  };
  const resized = new ResizeObserver((boxes) => boxes.forEach((box) => draw(box.target.id)));

  const showFacts = (facts, exceeded) => byId("headline").replaceChildren(...facts.map(([label, text]) =>
    element("div", { class: exceeded && label.startsWith("Margin") ? "problem" : "" },
      element("dt", {}, label), element("dd", {}, text))));

  const mark = () => {
    const [view, previewed] = [byId("design-view"), zth.preview.status()];
    const stale = !zth.same(shown, zth.design.current());
    const waiting = !zth.design.isSettled() || !zth.same(shown, wanted) ? "Solving..." : "Out of date.";
    const later = answer.next || (answer.coarse ? "Coarse result only." : "");
    byId("live-status").textContent = previewed || (stale ? (zth.panel.typing() ? "Press Enter to solve." : waiting) : later);
    view.classList.toggle("stale", stale && !previewed);
    view.classList.toggle("coarse", Boolean(previewed || (answer.coarse && !stale)));
  };

  const show = (reply) => {
    if (stage === 0) [shown, answer] = [wanted, { facts: [], notes: [] }];
    if (reply.problem) answer = { ...answer, next: "", notes: [reply.problem] };
    else answer = { ...answer, ...reply, pin: { ...answer.pin, ...reply.pin } };
    zth.preview.clear();
    showFacts(answer.facts, answer.exceeded);
    byId("live-notes").textContent = answer.notes.join(" ");
    zth.plan.label(answer.peaks ?? {});
    mark();
    for (const [name, figure] of Object.entries(reply.problem && stage ? {} : reply.charts ?? {})) {
      const fresh = !figures[name];
      figures[name] = figure;
      if (fresh) resized.observe(byId(name));
      else draw(name);
    }
    stage = reply.next ? stage + 1 : null;
  };

  // The slower stages run one after another, for as long as the design stays and is in view.
  const run = async () => {
    running?.abort();
    const { signal } = (running = new AbortController());
    while (wanted && stage !== null && !signal.aborted) {
      if (stage) await new Promise((done) => setTimeout(done, PAUSE));
      if (stage && byId("design-view").hidden) return;
      const reply = await zth.post("live", { ...wanted, stage, celsius }, signal);
      if (reply) show(reply);
    }
  };

  addEventListener("click", ({ target }) => {
    if (target.id === "unpin") pins = [];
    else if (target.id !== "pin") return;
    else if (answer.pin?.name && zth.same(shown, zth.design.current())) {
      pins = [...pins, { ...answer.pin, study: zth.panel.name(), texts: zth.panel.texts() }].slice(-MOST_PINS);
    } else zth.notify("Only a design that has been solved can be pinned.");
    ["ports", "zth"].forEach(draw);
  });

  return {
    mark,
    showFacts,
    facts: () => answer.facts ?? [],
    isCelsius: () => celsius,
    accepted: () => wanted,
    // The full solve's peak rise, if it is that of a design.
    peakOf: (design) => (zth.same(shown, design) && !answer.coarse ? answer.peak : undefined),
    pause: () => running?.abort(),
    resume: () => void (stage !== 0 && !zth.preview.held() && setTimeout(run, 50)),

    solve(design) {
      if (!zth.same(design, wanted) || zth.preview.isPainted()) [wanted, stage] = [design, 0];
      mark();
      if (!zth.preview.held()) run();
    },

    rescale(scale) {
      [celsius, stage] = [scale === "celsius", 0];
      run();
    },
  };
})();
