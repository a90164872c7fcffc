// Search, filter and sort the table of members. Cells are only ever set as text.
// The rows are stored as JSON, because a browser lays out a large table slowly.
(() => {
  const getElement = id => document.getElementById(id);
  const {rows, texts: textColumnCount, left: isLeftAligned} =
    JSON.parse(getElement("rows").textContent);
  const tableBody = getElement("finder").querySelector("tbody");
  const headerCells = getElement("finder").querySelectorAll("th");
  const rowTemplate = tableBody.rows[0];
  const initialRowLimit = tableBody.rows.length;
  const collator = new Intl.Collator("en", {numeric: true});
  const rowNames = new Set(rows.map(row => row[0].toLowerCase()));
  let rowLimit = initialRowLimit;

  function filterRows() {
    const query = getElement("search").value.trim().toLowerCase();
    const words = query && rowNames.has(query) ? [query] : query.split(/[\s,;]+/).filter(Boolean);
    // A complete row name matches only itself, or subject 2 would also match 12 and 20.
    const exactNames = new Set(words);
    const substrings = words.filter(word => !rowNames.has(word));
    const cluster = getElement("cluster").value;
    const flag = getElement("flag").value;
    return rows.filter(row => {
      const text = row.slice(0, textColumnCount).join(" ").toLowerCase();
      const matchesCluster = !cluster || row[textColumnCount] === cluster;
      const matchesQuery = !words.length || exactNames.has(row[0].toLowerCase()) ||
        substrings.some(substring => text.includes(substring));
      return matchesCluster && row.at(-1).includes(flag) && matchesQuery;
    });
  }

  function renderRows() {
    const matchingRows = filterRows();
    tableBody.replaceChildren(...matchingRows.slice(0, rowLimit).map(row => {
      const rowElement = rowTemplate.cloneNode(true);
      row.forEach((text, index) => { rowElement.cells[index].textContent = text; });
      return rowElement;
    }));
    const matchCount = matchingRows.length.toLocaleString("en");
    getElement("count").textContent = `${matchCount} of ${rows.length.toLocaleString("en")}`;
    getElement("more").hidden = matchingRows.length <= rowLimit;
  }

  function compareNumbers(a, b) {
    const parseNumber = text => Number(text.replace("<", ""));
    return parseNumber(a) - parseNumber(b) || 0;
  }

  headerCells.forEach((headerCell, index) => {
    const button = document.createElement("button");
    button.append(...headerCell.childNodes);
    headerCell.append(button);
    button.onclick = () => {
      const sign = headerCell.ariaSort === "ascending" ? -1 : 1;
      const compareCells = isLeftAligned[index] ? collator.compare : compareNumbers;
      headerCells.forEach(cell => cell.removeAttribute("aria-sort"));
      headerCell.ariaSort = sign > 0 ? "ascending" : "descending";
      // Empty cells come last in both directions.
      rows.sort((a, b) => !a[index] - !b[index] || sign * compareCells(a[index], b[index]));
      renderRows();
    };
  });
  getElement("controls").oninput = () => { rowLimit = initialRowLimit; renderRows(); };
  getElement("more").onclick = () => { rowLimit *= 5; renderRows(); };
  getElement("controls").hidden = false;
  renderRows();
})();
