// Start, watch and cancel the server's jobs. The tab remembers those that run, so a reload finds them.
zth.jobs = (() => {
  const { byId, set } = zth;
  const KEY = "zth-job ";
  const latest = {}; // when each kind was last started or replaced: an earlier job is not wanted
  const cancelling = {};
  const found = new Set();

  const show = (name, status, running, failed = false, share = null) => {
    Object.assign(byId(`${name}-status`), { textContent: status, className: failed ? "problem" : "" });
    byId(`${name}-jobbar`).classList.toggle("running", running);
    byId(`${name}-run`).disabled = running;
    if (share === null) byId(`${name}-bar`).removeAttribute("value");
    else byId(`${name}-bar`).value = share;
  };

  const follow = async (name, job) => {
    const { token, origin, watched } = job;
    const wanted = () => latest[name] === job.began;
    let state = { running: !job.error, error: job.error };
    if (wanted() && token) sessionStorage[KEY + name] = JSON.stringify(job);
    if (wanted() && token && watched) {
      [`${name}-result`, `${name}-seen`].forEach((store) => set(store, { data: null }));
      zth.views.vouch(name, origin);
    }
    for (let reports = 0; state.running; reports = state.reports) {
      state = await zth.post("job", { token, cancel: cancelling[name] || !wanted() });
      if (!wanted()) return void (state.running && zth.post("job", { token, cancel: true }));
      if (!state.running) break;
      show(name, state.status, true, false, state.share);
      if (watched && state.reports !== reports) set(`${name}-seen`, { data: { token, reports: state.reports } });
    }
    if (!wanted()) return;
    sessionStorage.removeItem(KEY + name);
    const error = state.error ?? state.problem;
    if (!error) {
      zth.views.vouch(name, origin);
      zth.design.handOver();
      set(`${name}-result`, { data: token });
    } else if (watched && token) {
      set(`${name}-seen`, { data: null });
      zth.views.vouch(name, null);
    }
    show(name, error || "Done.", false, Boolean(error));
  };

  addEventListener("click", ({ target }) => {
    if (target.matches(".job .cancel")) cancelling[target.id.replace(/-cancel$/, "")] = true;
  });

  return {
    follow: (name, job) => void follow(name, job),

    // A job that starts by itself does not push aside one that a reload has found.
    begin(name) {
      const automatic = window.dash_clientside.callback_context.triggered_id === `${name}-auto`;
      if (automatic && found.delete(name)) return;
      [latest[name], cancelling[name]] = [Math.max(Date.now(), (latest[name] ?? 0) + 1), false];
      show(name, "Starting...", true);
      byId(`${name}-run`).disabled = false; // until the server has answered, in case it never does
      zth.design.handOver();
      set(`${name}-start`, { data: latest[name] });
    },

    // Show the result in a file, in place of any job's.
    replace(name, token) {
      delete latest[name];
      sessionStorage.removeItem(KEY + name);
      if (byId(`${name}-jobbar`)) show(name, "", false);
      set(`${name}-result`, { data: token });
    },

    reattach() {
      for (const [key, stored] of Object.entries(sessionStorage).filter(([own]) => own.startsWith(KEY))) {
        const [name, job] = [key.slice(KEY.length), JSON.parse(stored)];
        latest[name] = job.began;
        found.add(name);
        show(name, "Still running...", true);
        follow(name, job);
      }
    },
  };
})();
