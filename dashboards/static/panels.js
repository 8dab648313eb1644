// The figures that arrive finished, some of them behind tabs.

function showPanel(name) {
  const { tabs, first } = sweep().panels[name];
  const names = tabs.map((tab) => tab.name);
  const place = Math.max(0, names.indexOf(names.includes(chosen.tabs[name]) ? chosen.tabs[name] : first));
  const strip = document.querySelector(`[data-tabs="${name}"]`);
  if (strip) {
    fillTabs(strip, `${name}-tab`, names, place, (picked) => {
      chosen.tabs[name] = names[picked];
      showPanel(name);
    });
  }
  const figures = tabs[place]?.figures ?? [];
  const slots = charts(document.querySelector(`[data-panel="${name}"]`), figures.length);
  figures.forEach(([file, spec], slot) => slots[slot].show(file, spec, { subject: `${chosen.sweep} ${names[place]}` }));
}
