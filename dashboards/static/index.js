// The live list of sweeps.

const ticked = () => [...document.querySelectorAll("input:checked")];
const allowComparing = () => (byId("compare").disabled = ticked().length < 2);

startScheme();
document.addEventListener("change", allowComparing);
addEventListener("pageshow", allowComparing);
poll(async () => {
  const { html } = await fetched("page/sweeps");
  const ids = ticked().map((box) => box.id);
  fillWithHtml(byId("rows"), html);
  for (const box of ids.map(byId)) if (box) box.checked = true;
  allowComparing();
});
