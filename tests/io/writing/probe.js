// Runs at the end of a report in a frame: works its controls, and tells the host page what it saw.
{
  const coloured = (chart) => {
    const { width, height } = chart.base.canvas, pixels = chart.base.getImageData(0, 0, width, height).data;
    let count = 0;
    for (let at = 0; at < pixels.length; at += 4) count += Math.abs(pixels[at] - pixels[at + 2]) > 60;
    return count;
  };
  const fire = (chart, type, x, extra = {}) => {
    const corner = chart.element.getBoundingClientRect();
    const Kind = type === "wheel" ? WheelEvent : PointerEvent;
    chart.element.dispatchEvent(
      new Kind(type, { clientX: corner.left + x, clientY: corner.top + 30, ...extra }));
  };
  const seen = {
    charts: Object.fromEntries(charts.map((chart) => [chart.element.ariaLabel, coloured(chart)])),
    text: document.querySelector("header").innerText + byId("summary").innerText,
    resources: performance.getEntriesByType("resource").length,
  };
  const choice = document.querySelector("select");
  if (choice) {
    seen.page = document.querySelector("main").innerText;
    seen.choices = [...choice.options].map((option) => option.text);
    byId("fit-all").click();
    choice.value = 1;
    choice.onchange();
    seen.second = Object.fromEntries(charts.map((chart) => [chart.element.ariaLabel, coloured(chart)]));
    charts.at(-1).shown.landmarks.click();
    seen.landmarkPixels = seen.second["y (m)"] - coloured(charts.at(-1));
  }
  for (const chart of timeline.charts) fire(chart, "pointermove", 150);
  const [status, delay] = charts, { left, width } = delay.box;
  fire(delay, "pointerdown", left);
  fire(delay, "pointerup", left + width / 4);
  seen.timeZoom = (data.range[1] - data.range[0]) / (status.x[1] - status.x[0]);
  fire(delay, "pointerdown", left);
  fire(delay, "pointerup", left);
  seen.picked = byId("picked").textContent;
  if (data.map) {
    const map = charts.at(-1), before = map.scale;
    if (map.shown.plan.checked) {
      const { width, height } = map.base.canvas, grey = packColour(data.colours.plan);
      seen.planPixels = new Uint32Array(map.base.getImageData(0, 0, width, height).data.buffer).filter((pixel) => pixel === grey).length;
    }
    fire(map, "wheel", 200, { deltaY: -400 });
    seen.mapZoom = before / map.scale;
    byId("fit-snapshot").click();
    seen.note = byId("magnification").textContent;
  }
  parent.reports[frameElement.id] = seen;
}
