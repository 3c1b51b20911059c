"use strict";
const tip = document.getElementById("tip");
const cursor = Object.assign(document.createElement("i"), { className: "cursor" });

function show(text, x, y) {
  tip.textContent = text;
  tip.hidden = false;
  const room = document.documentElement.clientWidth - tip.offsetWidth - 8;
  const above = y - tip.offsetHeight - 14;
  tip.style.left = `${Math.max(8, Math.min(x + 14, room))}px`;
  tip.style.top = `${above < 8 ? y + 18 : above}px`;
}

function hide() {
  tip.hidden = true;
  cursor.remove();
}

for (const plot of document.querySelectorAll(".plot")) {
  const tips = JSON.parse(plot.dataset.tips);
  if (!tips.length) continue;
  let current = tips.length - 1;

  const select = (index) => {
    current = Math.max(0, Math.min(index, tips.length - 1));
    const [x, y, text] = tips[current];
    const box = plot.getBoundingClientRect();
    cursor.style.left = `${100 * x}%`;
    plot.append(cursor);
    show(text, box.left + x * box.width, box.bottom - (y ?? 1) * box.height);
  };
  const follow = (event) => {
    const box = plot.getBoundingClientRect();
    const distances = tips.map(([x, y]) =>
      Math.hypot(
        box.left + x * box.width - event.clientX,
        y === null ? 0 : box.bottom - y * box.height - event.clientY,
      ),
    );
    select(distances.indexOf(Math.min(...distances)));
  };
  plot.addEventListener("pointermove", follow);
  plot.addEventListener("pointerdown", follow);
  plot.addEventListener("mouseleave", hide);
  plot.addEventListener("blur", hide);
  plot.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step) select(tip.hidden ? current : current + step);
  });
}

for (const figure of document.querySelectorAll("[data-tip]")) {
  figure.addEventListener("mousemove", (e) => show(figure.dataset.tip, e.clientX, e.clientY));
  figure.addEventListener("mouseleave", hide);
}
addEventListener("scroll", hide, { passive: true });
