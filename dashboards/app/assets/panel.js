// The side panel, drawn from the description in dashboards/app/panel.py. It keeps no value itself.
zth.panel = (() => {
  const { element, byId } = zth;
  const SKETCH = "A finger's length runs along x, as the pitch does, and its width along y. " +
    "Its depth and heated height run down from the top of the first layer.";
  const STEPS = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, PageDown: -10, PageUp: 10, Home: -1e9, End: 1e9 };

  let described = null;
  let controls = new Map(); // descriptions, by path
  const rows = new Map(); // elements, by path
  let groups = new Map(); // elements, by kind and name
  let typing = null; // the gesture of a field that holds unfinished text
  let dragging = null; // that of a held slider or heat source

  const letGo = () => dragging?.abort();

  // Call move(event, gesture) until the pointer is lifted, and then solve. Return the gesture.
  const drag = (move) => {
    letGo();
    const gesture = (dragging = new AbortController());
    addEventListener("pointermove", (event) => move(event, gesture), gesture);
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => (letGo(), set({})), gesture);
    return gesture;
  };

  const finish = () => {
    typing = null;
    zth.design.settle();
  };

  const set = (texts) => {
    zth.design.edit(texts);
    finish();
  };

  const textOf = (path) => zth.design.current().edits[path] ?? controls.get(path).text;
  const textAt = (slider, at) => `${Number(at.toPrecision(9))} ${slider.unit}`.trim();
  const snap = ({ low, high, step }, at) => Math.min(high, Math.max(low, Math.round(at / step) * step));

  // A slider stands at its field's number, or else where the server has worked that out to be.
  const position = (path) => {
    const { slider } = controls.get(path);
    const typed = /^\s*([-+.\de]+)\s*(\S*)\s*$/.exec(textOf(path).replace(/[µμ]/, "u"));
    return typed && typed[2] === slider.unit && isFinite(typed[1]) ? Number(typed[1]) : slider.at;
  };

  const field = (path) => {
    let before = null;
    return element("input", {
      type: "text",
      autocomplete: "off",
      spellcheck: "false",
      input({ target }) {
        if (!typing) before = zth.design.current().edits[path] ?? null;
        zth.design.edit({ [path]: target.value }, (typing ??= {}));
      },
      keydown({ key }) {
        if (key === "Escape" && typing) zth.design.edit({ [path]: before }, typing);
        if (key === "Escape" || key === "Enter") finish();
      },
      blur: finish,
    });
  };

  const slider = (path, label) => {
    const move = (event, gesture) => {
      const [box, own] = [track.getBoundingClientRect(), controls.get(path).slider];
      const at = snap(own, own.low + ((event.clientX - box.left) / box.width) * (own.high - own.low));
      zth.design.edit({ [path]: textAt(own, at) }, gesture, true);
      zth.preview.move(at);
    };
    const thumb = element("div", {
      role: "slider",
      tabindex: 0,
      "aria-label": `${label} slider`,
      keydown(event) {
        if (!STEPS[event.key]) return;
        event.preventDefault();
        const own = controls.get(path).slider;
        set({ [path]: textAt(own, snap(own, position(path) + STEPS[event.key] * own.step)) });
      },
    });
    const track = element("div", {
      class: "slider",
      pointerdown(event) {
        if (event.button) return;
        const gesture = drag(move);
        gesture.signal.addEventListener("abort", zth.preview.release);
        typing = null;
        track.setPointerCapture(event.pointerId);
        const own = controls.get(path).slider;
        zth.preview.hold(path, own, position(path), (at) => textAt(own, at), !textOf(path).includes("["));
        if (event.target !== thumb) move(event, gesture);
      },
    }, thumb);
    return track;
  };

  const makeRow = ({ path, label, options, slider: slides }) => {
    const entry = options ? element("select", { change: ({ target }) => set({ [path]: target.value }) }) : field(path);
    const back = element("button", { class: "revert", click: () => set({ [path]: null }) }, "Take back");
    const node = element("div", { class: "control", "data-path": path },
      element("label", {}, element("span", {}, label), entry),
      slides ? slider(path, label) : "",
      element("div", { class: "problem", role: "alert" }),
      back);
    return { node, entry, slides: Boolean(slides) };
  };

  // Put children in order without moving those that are in place, which would take their focus.
  const arrange = (parent, children) => {
    for (const child of [...parent.children]) if (!children.includes(child)) child.remove();
    children.forEach((child, n) => parent.children[n] === child || parent.insertBefore(child, parent.children[n] ?? null));
  };

  const fill = (details, group) => {
    const children = group.controls.map((control) => {
      if (rows.get(control.path)?.slides !== Boolean(control.slider)) rows.set(control.path, makeRow(control));
      const { node, entry } = rows.get(control.path);
      if (control.options && control.options.join() !== entry.dataset.options) {
        entry.replaceChildren(...control.options.map((name) => element("option", {}, name)));
        entry.dataset.options = control.options.join();
      } else entry.placeholder = control.hint ?? "";
      return node;
    });
    const [summary, remove, sketch] = details.parts;
    remove.textContent = group.remove?.[1];
    remove.onclick = () => zth.design.change({ remove: group.remove[0] });
    arrange(details, [summary, ...children, ...(group.remove ? [remove] : []), ...(group.kind === "fingers" ? [sketch] : [])]);
  };

  const rebuild = (panel) => {
    const keyOf = (group) => `${group.kind} ${group.name}`;
    const added = panel.groups.filter((own) => ["block", "device"].includes(own.kind) && !groups.has(keyOf(own)));
    const unfolded = described && added.length <= 2 ? added : [];
    groups = new Map(panel.groups.map((group) => {
      let details = groups.get(keyOf(group));
      if (!details) {
        details = Object.assign(element("details"), { open: group.open || unfolded.includes(group) });
        const sketch = element("div", { class: "sketch", role: "img", title: SKETCH, "aria-label": SKETCH });
        details.parts = [element("summary", {}, group.title), element("button"), sketch];
      }
      fill(details, group);
      return [keyOf(group), details];
    }));
    controls = new Map(panel.groups.flatMap((group) => group.controls.map((own) => [own.path, own])));
    arrange(byId("panel"), [...groups.values()]);
    byId("title").replaceChildren(panel.name, ...panel.notes.map((note) => element("small", { class: "problem" }, note)));
    described = panel;
  };

  const reveal = (path) => {
    const { node } = rows.get(path);
    node.parentNode.open = true;
    node.scrollIntoView({ block: "center" });
    return node;
  };

  return {
    typing: () => Boolean(typing),
    stopTyping: () => void (typing = null),
    unedited: (path) => controls.get(path)?.text,
    texts: () => Object.fromEntries([...controls.keys()].map((path) => [path, textOf(path)])),
    name: () => described.name,
    labelOf: (path) => described.choices.find((own) => own.value === path)?.label ?? controls.get(path)?.label ?? path,
    drag,
    letGo,
    reveal,
    set,

    show(design, panel) {
      if (panel !== described) rebuild(panel);
      const refused = Object.keys(panel.problems).filter((path) => path in design.edits);
      for (const [path, control] of controls) {
        const { node, entry } = rows.get(path);
        if (entry.value !== textOf(path)) entry.value = textOf(path);
        const problem = refused.includes(path) ? panel.problems[path][1] : "";
        const alert = node.querySelector(".problem");
        if (alert.textContent !== problem) alert.textContent = problem;
        if (!control.slider) continue;
        const [{ low, high }, at, thumb] = [control.slider, position(path), node.querySelector("[role=slider]")];
        thumb.style.left = `${100 * Math.min(1, Math.max(0, (at - low) / (high - low)))}%`;
        Object.assign(thumb, { ariaValueMin: low, ariaValueMax: high, ariaValueNow: at, ariaValueText: textOf(path) });
      }
      const links = refused.map((path) =>
        element("button", { click: () => reveal(path).querySelector("input, select").focus() }, panel.problems[path][0]));
      const banner = byId("refused");
      if (banner.dataset.paths === refused.join()) return;
      banner.dataset.paths = refused.join();
      banner.replaceChildren(...(links.length ? ["The figures leave out what is refused, and nothing can be saved or run: ", ...links] : []));
    },
  };
})();
