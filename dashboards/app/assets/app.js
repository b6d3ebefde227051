// What the page's scripts share. Dash loads them in the order of their names, so this one is first.
window.zth = {
  byId: (id) => document.getElementById(id),
  set: (id, props) => window.dash_clientside.set_props(id, props),

  // Make an element. Its children are nodes or plain text, so no name is ever read as markup.
  element(tag, attributes = {}, ...children) {
    const node = tag.startsWith("svg:")
      ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4))
      : document.createElement(tag);
    for (const [name, value] of Object.entries(attributes)) {
      if (typeof value === "function") node.addEventListener(name, value);
      else node.setAttribute(name, value);
    }
    node.append(...children);
    return node;
  },

  notify(text) {
    zth.byId("notice").textContent = text;
  },

  // Tell whether two documents describe the same design.
  same(first, second) {
    if (!first?.edits || !second?.edits || first.text !== second.text) return false;
    const paths = Object.keys({ ...first.edits, ...second.edits });
    return paths.every((path) => first.edits[path] === second.edits[path]);
  },

  // Ask one of dashboards/app/routes.py. An outage is shown, and waited out. An abort gives null.
  async post(route, body, signal) {
    const RETRY = 1000; // ms
    const headers = { "Content-Type": "application/json" };
    for (let interrupted = false; !signal?.aborted; interrupted = true) {
      try {
        const reply = await fetch(route, { method: "POST", headers, body: JSON.stringify(body), signal });
        const answer = reply.ok ? await reply.json() : { problem: "That failed unexpectedly. The terminal shows why." };
        zth.byId("outage").textContent = "";
        if (interrupted) zth.views.resume();
        return signal?.aborted ? null : answer;
      } catch {
        if (signal?.aborted) break;
        zth.byId("outage").textContent = "The server does not answer. Is zth dashboard still running? Your edits are kept.";
        await new Promise((done) => setTimeout(done, RETRY));
      }
    }
    return null;
  },
};
