// The design. Every edit changes it at once, and everything else on the page is derived from it.
zth.design = (() => {
  const MOST_UNDONE = 200; // steps; each shares the study's text with its neighbours

  // `design` is {text, edits}, and `panel` its latest description. `lineage` counts templates and files.
  let now = null;
  let settled = null; // the design that `now.panel` describes
  let gesture = null; // edits of one gesture, such as typing in a field, are undone together
  let lineages = 0;
  let asking = false;
  let changes = Promise.resolve();
  let link = "";
  const [past, future] = [[], []];

  const keepLink = async (design) => {
    const stream = new Blob([JSON.stringify(design)]).stream().pipeThrough(new CompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    if (design !== now.design) return;
    const packed = btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
    history.replaceState(null, "", (link = `#${packed.replaceAll("+", "-").replaceAll("/", "_")}`));
  };

  // Dash reads its store a moment after a click, so that holds the design of the last action.
  const handOver = () => now && zth.set("design", { data: now.design });

  // While a slider is held, the link can wait.
  const show = (held = false) => {
    zth.panel.show(now.design, now.panel);
    zth.plan.show(now.panel.plan);
    zth.live.mark();
    zth.views.mark();
    zth.byId("undo").disabled = !past.length;
    zth.byId("redo").disabled = !future.length;
    if (!held) keepLink(now.design);
  };

  const step = (state, within = null, held = false) => {
    if (now && (!within || within !== gesture)) past.push(now);
    past.splice(0, past.length - MOST_UNDONE);
    [now, gesture, future.length] = [state, within, 0];
    zth.notify("");
    show(held);
  };

  // Give the solver and the views the edits that the server has accepted.
  const pass = () => {
    settled = now.design;
    const accepted = { text: settled.text, edits: now.panel.accepted };
    zth.live.solve(accepted);
    zth.views.follow(accepted, now.panel, now.lineage);
  };

  // One request at a time: only the latest design waits its turn.
  const settle = async () => {
    if (asking) return;
    asking = true;
    while (settled !== now.design && !zth.preview.held() && !zth.panel.typing()) {
      const { design } = now;
      const panel = await zth.post("panel", design);
      if (design !== now.design) continue;
      if (panel.problem) {
        zth.notify(panel.problem);
        break;
      }
      now = { ...now, panel };
      show(true);
      pass();
    }
    asking = false;
  };

  const adopt = ({ design, panel }, lineage) => {
    zth.panel.letGo(); // its preview would be of the design before
    step({ design, panel, lineage });
    pass();
  };

  const travel = (from, to) => {
    if (!from.length || zth.preview.held()) return;
    to.push(now);
    [now, gesture, settled] = [from.pop(), null, null];
    zth.panel.stopTyping();
    show();
    settle();
  };

  const openLink = async () => {
    const answer = await zth.post("open", { link: location.hash });
    if (answer.design) adopt(answer, ++lineages);
    zth.notify(answer.problem || "");
  };

  addEventListener("hashchange", () => location.hash !== link && openLink());
  addEventListener("click", ({ target }) => target.closest("button") && handOver(), { capture: true });
  addEventListener("click", ({ target }) => {
    if (target.id === "undo") travel(past, future);
    if (target.id === "redo") travel(future, past);
  });
  addEventListener("keydown", (event) => {
    const key = (event.ctrlKey || event.metaKey) && event.key.toLowerCase();
    const elsewhere = event.target.matches("input[type=text]") && !event.target.closest("#panel");
    if (elsewhere || (key !== "z" && key !== "y")) return;
    event.preventDefault();
    if (key === "z" && !event.shiftKey) travel(past, future);
    else travel(future, past);
  });

  return {
    start: openLink,
    settle,
    handOver,
    current: () => now?.design,
    isSettled: () => settled === now.design,

    // Set some fields' texts, by path. `within` names the gesture, and `held` says that it goes on.
    edit(texts, within = null, held = false) {
      const edits = { ...now.design.edits };
      for (const [path, text] of Object.entries(texts)) {
        delete edits[path];
        if (text !== null && text !== zth.panel.unedited(path)) edits[path] = text;
      }
      const design = { text: now.design.text, edits };
      if (zth.same(design, now.design)) show(held);
      else step({ ...now, design }, within, held);
    },

    // Have the server rewrite the text. If an edit overtakes its answer, it is asked again.
    change(request) {
      const { lineage } = now;
      changes = changes.then(async () => {
        while (now.lineage === lineage) {
          const { design } = now;
          const answer = await zth.post("change", { ...design, ...request });
          if (design !== now.design) continue;
          if (answer.problem) return zth.notify(answer.problem);
          if (request.patch) zth.set("view", { value: "design" });
          return adopt(answer, lineage);
        }
      });
    },

    // Take a message from `tell` in dashboards/app/parts.py.
    receive({ notice, open, replaces, patch, view, token }) {
      if (replaces && !zth.same(replaces, now.design)) {
        return zth.notify("The design changed during the import, so it was left as it is. Import again.");
      }
      if (token) zth.jobs.replace(view, token);
      if (open) adopt(open, ++lineages);
      if (open || view) zth.set("view", { value: view || "design" });
      if (patch) zth.design.change({ patch });
      if (notice) zth.notify(notice);
    },
  };
})();
