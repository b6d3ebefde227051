// A chip's floor plan (dashboards/app/floor_plan.py). Moving a heat source edits its fields.
zth.plan = (() => {
  const { element, byId } = zth;
  const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

  let drawn = null;
  let items = new Map(); // {node, label, item}, by name
  let picked = null;
  let peaks = {};

  const rectangle = ([x0, y0, x1, y1], kind) =>
    element("svg:rect", { x: x0, y: -y1, width: x1 - x0, height: y1 - y0, class: kind });
  const around = (boxes, margin) => [0, 1, 2, 3].map((n) =>
    (n < 2 ? Math.min(...boxes.map((box) => box[n])) - margin : Math.max(...boxes.map((box) => box[n])) + margin));

  // Where the panel has an item. That is ahead of the drawing while it is dragged, or refused.
  const centerOf = (item) => ["x", "y"].map((axis, n) => {
    const typed = /^(\S+) um$/.exec(zth.design.current().edits[`${item.table}.center.${axis}`]);
    return typed && isFinite(typed[1]) ? Number(typed[1]) : item.center[n];
  });
  const placed = (item, center, grid) => Object.fromEntries(["x", "y"].map((axis, n) =>
    [`${item.table}.center.${axis}`, `${Number((Math.round(center[n] / grid) * grid).toPrecision(9))} um`]));

  const pick = (name) => {
    picked = name;
    items.forEach(({ node }, own) => node.classList.toggle("picked", own === name));
    byId("turn").disabled = !items.get(name)?.item.table.startsWith("transistors.");
  };

  const turn = () => {
    const path = `${items.get(picked).item.table}.rotation`;
    zth.panel.set({ [path]: `${(parseInt(zth.panel.texts()[path]) + 90) % 360} deg` });
  };

  const movable = (item, size) => {
    const grid = 10 ** Math.floor(Math.log10(size / 200));
    const frame = around(item.shapes, size / 60);
    const label = element("svg:text", { x: (frame[0] + frame[2]) / 2, y: -frame[3] - size / 80, "font-size": size / 23 });
    const node = element("svg:g", {
      class: "movable",
      tabindex: 0,
      role: "button",
      "aria-label": item.name,
      pointerdown(down) {
        pick(item.name);
        zth.panel.reveal(`${item.table}.center.x`);
        const [start, scale] = [centerOf(item), node.ownerSVGElement.getScreenCTM().a];
        zth.panel.drag(({ clientX, clientY }, gesture) => {
          const center = [start[0] + (clientX - down.clientX) / scale, start[1] - (clientY - down.clientY) / scale];
          zth.design.edit(placed(item, center, grid), gesture, true);
        });
      },
      keydown(event) {
        if (!ARROWS[event.key]) return;
        event.preventDefault();
        zth.panel.set(placed(item, centerOf(item).map((at, n) => at + 10 * grid * ARROWS[event.key][n]), grid));
      },
      focus: () => pick(item.name),
    }, rectangle(frame, "handle"), ...item.shapes.map((box) => rectangle(box, "heat")), label);
    return { node, label, item };
  };

  const draw = (plan) => {
    const focused = byId("plan").contains(document.activeElement) && document.activeElement.matches(".movable");
    const shapes = plan.movable.flatMap((item) => item.shapes);
    const reach = around(shapes, 0);
    const die = plan.die ? [-plan.die[0] / 2, -plan.die[1] / 2, plan.die[0] / 2, plan.die[1] / 2]
      : around(shapes, Math.max(reach[2] - reach[0], reach[3] - reach[1]) / 2);
    const size = Math.max(die[2] - die[0], die[3] - die[1]);
    items = new Map(plan.movable.map((item) => [item.name, movable(item, size)]));
    const [x0, y0, x1, y1] = around([die], size / 30);
    byId("plan").replaceChildren(
      element("svg:svg", { viewBox: [x0, -y1, x1 - x0, y1 - y0].join(" ") },
        rectangle(die, plan.die ? "die" : "unbounded"),
        ...plan.blocks.map((box) => rectangle(box, "block")),
        ...[...items.values()].map((own) => own.node)),
      element("div", {},
        element("h2", {}, "Floor plan"),
        element("small", {}, "Drag a heat source, or pick it and use the arrow keys."),
        element("button", { id: "turn", click: turn }, "Turn"),
        element("button", { click: () => zth.design.change({ add: "Transistor" }) }, "Add a transistor")));
    pick(picked);
    if (focused) items.get(picked)?.node.focus();
    zth.plan.label(peaks);
  };

  return {
    show(plan) {
      byId("design-view").classList.toggle("chip", Boolean(plan));
      if (plan && plan !== drawn) draw(plan);
      drawn = plan;
      for (const { node, item } of plan ? items.values() : []) {
        const [x, y] = centerOf(item);
        node.setAttribute("transform", `translate(${x - item.center[0]} ${item.center[1] - y})`);
      }
    },

    label(texts) {
      peaks = texts;
      items.forEach(({ label }, name) => label.replaceChildren(name, element("svg:tspan", {}, Object.hasOwn(peaks, name) ? ` ${peaks[name]}` : "")));
    },
  };
})();
