// While a slider is held only one value changes, and the results are smooth in it. So a few solves
// along it (dashboards/app/frames.py) are interpolated here, by cubics in the value's logarithm.
zth.preview = (() => {
  const LEVELS = [4, 8]; // the slider's range is divided into so many parts, and then so many
  const REACH = 1 / 16; // of the range, by which the frames are extrapolated at most
  const APART = 1e-3; // of the range: nearer positions share a frame
  const ORDER = 4; // frames in each interpolation

  let held = null; // {at, moved, fetching}
  let family = null; // the frames of one slider in one design
  let status = "";
  let due = false;

  const typed = (arrays, map) => Object.fromEntries(Object.entries(arrays).map(([key, values]) =>
    [key, Float64Array.from(values, (value) => map(value ?? NaN))]));

  // Lagrange's polynomial through the frames nearest to u that have an array of the same shape.
  const interpolate = (nodes, u, part, key) => {
    const having = nodes.filter((node) => node[part][key]);
    const { length } = having[0][part][key];
    // Two frames close together would turn a mesh's small jumps into a steep slope.
    const used = [];
    for (const node of having.filter((own) => own[part][key].length === length)) {
      if (used.length < ORDER && used.every((other) => Math.abs(other.u - node.u) > REACH / 4)) used.push(node);
    }
    if (used.length === 1 && having[1]?.[part][key].length === length) used.push(having[1]);
    const sum = new Float64Array(length);
    for (const node of used) {
      const weight = used.reduce((w, other) => (other === node ? w : (w * (u - other.u)) / (node.u - other.u)), 1);
      const values = node[part][key];
      for (let n = 0; n < length; n++) sum[n] += weight * values[n];
    }
    return sum;
  };

  const flanked = (u, nodes) => nodes.some((node) => node.u <= u) && nodes.some((node) => node.u >= u);

  // The frames that no refused position separates from u, nearest first. None if u lies beyond them.
  const usable = (u, has = () => true) => {
    const refused = family.nodes.filter((node) => node.problem).map((node) => node.u);
    const nodes = family.nodes.filter((node) =>
      !node.problem && has(node) && !refused.some((bad) => (bad - u) * (bad - node.u) <= 0));
    nodes.sort((a, b) => Math.abs(a.u - u) - Math.abs(b.u - u));
    const nearest = Math.abs(nodes[0]?.u - u);
    return nearest < APART || (nodes[1] && (flanked(u, nodes) || nearest <= REACH)) ? nodes : [];
  };

  const start = () => family.nodes.find((node) => Math.abs(node.u - family.origin) < APART);

  const frameAt = (u) => {
    const nodes = usable(u);
    if (!nodes.length) return null;
    const frame = { ...nodes[0] };
    for (const key in nodes[0].signed) frame[key] = interpolate(nodes, u, "signed", key);
    for (const key in nodes[0].positive) {
      const own = ["times", "curves"].includes(key) ? usable(u, (node) => node.positive.curves) : nodes;
      if (own.length) frame[key] = interpolate(own, u, "positive", key).map(Math.exp);
    }
    // A coarse mesh errs alike all along the slider, so the full solve at the start corrects it.
    const ratio = family.anchor / Math.exp(Math.max(...(start()?.positive?.peaks ?? [NaN])));
    frame.coarse &&= !ratio;
    for (const key of ["peaks", "rises", "r_th", "curves", "top", "section"]) frame[key] &&= frame[key].map((v) => v * (ratio || 1));
    return frame;
  };

  const facts = (frame) => {
    const peak = Math.max(...frame.peaks);
    const margin = frame.allowed?.[0] - peak;
    const known = {
      "Device R_TH": frame.r_th && `${frame.r_th[0].toPrecision(4)} K/W`,
      "Peak temperature": `${(frame.ambient[0] + peak).toFixed(1)} °C`,
      "Margin to the limit": frame.allowed && `${margin.toFixed(1)} K${margin < 0 ? ", exceeded" : ""}`,
      "Peak rise": `${peak.toFixed(2)} K`,
      "Pulsed peak rise": `${peak.toFixed(2)} K`,
    };
    zth.live.showFacts(zth.live.facts().map(([label]) => [label, known[label] ?? "..."]), margin < 0);
  };

  const render = () => {
    due = false;
    if (!held?.moved) return;
    const frame = frameAt(family.place(held.at));
    status = !frame ? "" : frame.coarse ? "Coarse preview" : "Preview";
    if (frame) {
      facts(frame);
      zth.paint(frame);
      zth.plan.label({});
    }
    zth.live.mark();
  };
  const schedule = () => void (due ||= requestAnimationFrame(render));

  // First the start, then what the hand lacks, then ever finer divisions, and last the slow curves.
  const nextRequest = () => {
    const u = family.place(held.at);
    const distance = (v) => Math.min(...family.nodes.map((node) => Math.abs(node.u - v)));
    const nearest = (places) => places.sort((a, b) => Math.abs(a - u) - Math.abs(b - u))[0];
    if (!start()) return { u: family.origin };
    const [wide, fine] = LEVELS.map((parts) =>
      Array.from({ length: parts + 1 }, (_, n) => n / parts).filter((v) => distance(v) > 0.4 / parts));
    const lacking = !flanked(u, usable(u)) && distance(u) >= APART;
    if (lacking && (distance(u) > REACH || !wide.length)) return { u };
    if (wide.length || fine.length) return { u: nearest(wide.length ? wide : fine) };
    const bare = family.nodes.filter((node) => !node.problem && !node.curved).map((node) => node.u);
    return bare.length ? { u: nearest(bare), curves: true } : null;
  };

  const gather = async () => {
    if (held.fetching) return;
    const [own, { signal }] = [held, (held.fetching = new AbortController())];
    for (let request; (request = nextRequest()); ) {
      const { u, curves } = request;
      const edits = { ...family.design.edits, [family.path]: family.textAt(family.position(u)) };
      const reply = await zth.post("frame", { text: family.design.text, edits, curves }, signal);
      if (!reply) return;
      const node = { ...reply, u, curved: curves || reply.positive?.curves };
      if (!reply.problem) Object.assign(node, { positive: typed(reply.positive, Math.log), signed: typed(reply.signed, Number) });
      family.nodes = [...family.nodes.filter((old) => old.u !== u), node];
      schedule();
    }
    own.fetching = null;
  };

  return {
    held: () => Boolean(held),
    status: () => status,
    isPainted: () => Boolean(document.querySelector("canvas.preview")),

    // `even` is false if the field holds a list, which the slider is about to level.
    hold(path, { low, high }, at, textAt, even) {
      held = { at };
      const design = zth.design.current();
      if (zth.byId("design-view").hidden) return void (family = null);
      const others = { text: design.text, edits: { ...design.edits, [path]: "" } };
      if (family?.path !== path || !zth.same(family.design, others)) {
        // A range that reaches zero has no logarithm. Its results are nearly linear in the value.
        const [warp, back] = low > 0 ? [Math.log, Math.exp] : [Number, Number];
        const place = (v) => (warp(low > 0 ? Math.max(v, low / 1e3) : v) - warp(low)) / (warp(high) - warp(low));
        const position = (u) => back(warp(low) + u * (warp(high) - warp(low)));
        family = { path, design: others, textAt, place, position, nodes: [] };
      }
      const anchor = even ? zth.live.peakOf(design) : undefined;
      if (anchor || !family.anchor) Object.assign(family, { anchor, origin: family.place(at) });
      zth.live.pause();
      gather();
    },

    move(at) {
      Object.assign(held, { at, moved: Boolean(family) });
      if (!family) return;
      schedule();
      gather();
    },

    release() {
      held?.fetching?.abort();
      held = null;
      if (zth.design.isSettled()) zth.live.solve(zth.live.accepted());
    },

    // The true result has come.
    clear() {
      status = "";
      document.querySelectorAll("canvas.preview").forEach((canvas) => canvas.remove());
    },
  };
})();
