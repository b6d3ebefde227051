// Paint a preview's frame over the Design view's four charts. Plotly would take ten times as long.
zth.paint = (() => {
  const MARGIN = { left: 64, right: 88, top: 36, bottom: 50 }; // as Plotly's charts have it
  const LONGEST = 4; // aspect ratio that is still drawn to scale
  const PREFIXES = { "-12": "p", "-9": "n", "-6": "µ", "-3": "m", 0: "" };
  const scratch = document.createElement("canvas");

  const ticks = (low, high) => {
    const rough = Math.abs(high - low) / 5;
    const decade = 10 ** Math.floor(Math.log10(rough));
    const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step)
      .map((value) => [value, `${Number(value.toPrecision(6))}`]);
  };

  // Start a chart. Each axis is {title, from, to, ticks}. Return its pen, its area and its scales.
  const chart = (name, title, x, y, toScale = false) => {
    const box = zth.byId(name);
    const canvas = box.querySelector("canvas.preview") ?? box.appendChild(zth.element("canvas", { class: "preview" }));
    const [width, height] = [box.clientWidth, box.clientHeight];
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const room = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
    const aspect = (x.to - x.from) / (y.to - y.from);
    const [w, h] = toScale ? [Math.min(room[0], room[1] * aspect), Math.min(room[1], room[0] / aspect)] : room;
    const area = { left: MARGIN.left + (room[0] - w) / 2, top: MARGIN.top + (room[1] - h) / 2, w, h };
    const px = (value) => area.left + (w * (value - x.from)) / (x.to - x.from);
    const py = (value) => area.top + (h * (y.to - value)) / (y.to - y.from);
    const write = (text, left, top, align, size = 12, turned = false) => {
      pen.save();
      Object.assign(pen, { font: `${size}px system-ui`, fillStyle: "#1f2933", textAlign: align, textBaseline: "middle" });
      pen.translate(left, top);
      pen.rotate(turned ? -Math.PI / 2 : 0);
      pen.fillText(text, 0, 0);
      pen.restore();
    };
    write(title, 6, 18, "left", 14);
    write(x.title, area.left + w / 2, area.top + h + 34, "center", 14);
    write(y.title, area.left - 48, area.top + h / 2, "center", 14, true);
    for (const [value, text] of x.ticks ?? ticks(x.from, x.to)) write(text, px(value), area.top + h + 11, "center");
    pen.fillStyle = "#e6e8eb";
    for (const [value, text] of y.ticks ?? ticks(y.from, y.to)) {
      write(text, area.left - 3, py(value), "right");
      pen.fillRect(area.left, py(value), w, 1);
    }
    return { pen, area, px, py, write, right: width - MARGIN.right };
  };

  // For each of `count` pixels, the grid interval that holds it, plus its share of that interval.
  const located = (grid, from, to, count) => {
    let cell = 0;
    return Float64Array.from({ length: count }, (_, n) => {
      const value = from + ((n + 0.5) / count) * (to - from);
      while (cell < grid.length - 2 && grid[cell + 1] < value) cell++;
      return cell + Math.min(0.9999, Math.max(0, (value - grid[cell]) / (grid[cell + 1] - grid[cell]) || 0));
    });
  };

  const heat = (frame, zero, { pen, area, write, right }, rises, rows, from, to, upward) => {
    const hottest = rises.reduce((most, rise) => (rise > most ? rise : most), 1e-3);
    const [w, h] = [Math.max(1, Math.round(area.w)), Math.max(1, Math.round(area.h))];
    const palette = Uint32Array.from({ length: 256 }, (_, n) => {
      const at = (n / 256) * (frame.heat.length - 1);
      const [low, high] = frame.heat.slice(at, at + 2);
      const [r, g, b] = low.map((part, c) => 255 * (part + (at % 1) * (high[c] - part)));
      return (255 << 24) | (b << 16) | (g << 8) | r;
    });
    const [across, along] = [located(frame.x, frame.x[0], frame.x.at(-1), w), located(rows, from, to, h)];
    const image = new ImageData(w, h);
    const [pixels, stride] = [new Uint32Array(image.data.buffer), frame.x.length];
    along.forEach((row, j) => {
      const [t, start, line] = [row % 1, Math.floor(row) * stride, w * (upward ? h - 1 - j : j)];
      for (let i = 0; i < w; i++) {
        const k = start + Math.floor(across[i]);
        const s = across[i] % 1;
        const rise = (1 - t) * ((1 - s) * rises[k] + s * rises[k + 1]) + t * ((1 - s) * rises[k + stride] + s * rises[k + stride + 1]);
        if (!Number.isNaN(rise)) pixels[line + i] = palette[Math.max(0, Math.floor((255 * rise) / hottest))];
      }
    });
    Object.assign(scratch, { width: w, height: h }).getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(scratch, area.left, area.top, area.w, area.h);
    const bar = pen.createLinearGradient(0, area.top + area.h, 0, area.top);
    frame.heat.forEach((rgb, n) => bar.addColorStop(n / (frame.heat.length - 1), `rgb(${rgb.map((part) => 255 * part)})`));
    pen.fillStyle = bar;
    pen.fillRect(right + 16, area.top, 12, area.h);
    for (const [value, text] of ticks(zero, zero + hottest)) write(text, right + 32, area.top + area.h * (1 - (value - zero) / hottest), "left");
    write(quantity(), right + 70, area.top + area.h / 2, "center", 12, true);
  };

  const quantity = () => (zth.live.isCelsius() ? "Temperature (°C)" : "Rise (K)");

  const maps = (frame, zero) => {
    const held = frame.pulsed ? ", with the power held on" : "";
    const [x, y] = ["x", "y"].map((axis) => ({ title: `${axis} (µm)`, from: frame[axis][0], to: frame[axis].at(-1) }));
    const strip = Math.abs(Math.log((x.to - x.from) / (y.to - y.from))) > Math.log(LONGEST);
    const above = chart("map", `From above${strip ? ", not to scale" : ""}${held}`, x, y, !strip);
    heat(frame, zero, above, frame.top, frame.y, y.from, y.to, true);
    const bands = frame.bounds.length - 1;
    const marks = Array.from(frame.bounds, (depth, n) => [n, `${Number(depth.toFixed(2))}`]);
    const depth = { title: "Depth (µm), in equal bands", from: bands, to: 0, ticks: marks };
    heat(frame, zero, chart("section", `Cross-section${held}`, x, depth), frame.section, frame.bands, 0, bands, false);
  };

  const ports = (frame, zero) => {
    const every = Math.ceil(frame.ports.length / (frame.ports[0].length > 3 ? 4 : 12));
    const names = frame.ports.map((name, n) => [n, name]).filter(([n]) => n % every === 0);
    const x = { title: "", from: -0.5, to: frame.ports.length - 0.5, ticks: names };
    const y = { title: quantity(), from: zero, to: zero + 1.06 * Math.max(...frame.peaks) };
    const { pen, px, py } = chart("ports", "Temperature of each port", x, y);
    frame.rises.forEach((rise, n) => {
      pen.fillStyle = frame.colours[0];
      pen.fillRect(px(n - 0.4), py(zero), px(n + 0.4) - px(n - 0.4), py(zero + rise) - py(zero));
      pen.fillStyle = frame.colours[frame.pulsed ? 2 : 1];
      pen.fillRect(px(n) - 2.5, py(zero + frame.peaks[n]) - 2.5, 5, 5);
    });
  };

  const curves = (frame) => {
    const logs = frame.curves ? frame.times.map(Math.log10) : [0, 1];
    const decades = ticks(logs[0], logs.at(-1)).filter(([value]) => Number.isInteger(value)).map(([value]) => {
      const group = Math.max(-12, Math.min(0, 3 * Math.floor(value / 3)));
      return [value, `${10 ** (value - group)}${PREFIXES[group]}s`];
    });
    const x = { title: "Time", from: logs[0], to: logs.at(-1), ticks: frame.curves ? decades : [] };
    const y = { title: "Z_TH (K/W)", from: 0, to: 1.06 * Math.max(...(frame.curves ?? [1])), ticks: frame.curves ? null : [] };
    const { pen, px, py } = chart("zth", frame.curves ? "Step response" : "The step response comes last.", x, y);
    for (let start = 0; start < frame.curves?.length; start += logs.length) {
      pen.beginPath();
      logs.forEach((log, n) => pen.lineTo(px(log), py(frame.curves[start + n])));
      Object.assign(pen, { strokeStyle: frame.colours[start / logs.length], lineWidth: 2 }).stroke();
    }
  };

  return (frame) => {
    const zero = zth.live.isCelsius() ? frame.ambient[0] : 0;
    if (frame.top) maps(frame, zero);
    ports(frame, zero);
    curves(frame);
  };
})();
