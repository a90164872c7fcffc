// A page opened from disk may not start a Web Worker, and the search needs one.
// This stand-in runs the worker's script in a hidden frame.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = Object.assign(document.createElement("iframe"), { hidden: true });
      const scope = document.body.appendChild(frame).contentWindow;
      scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));
      const script = Object.assign(scope.document.createElement("script"), { src: url });
      this.scope = new Promise((ready) => (script.onload = () => ready({ scope })));
      scope.document.head.appendChild(script);
    }

    postMessage(data) {
      this.scope.then(({ scope }) => scope.dispatchEvent(new MessageEvent("message", { data })));
    }
  };
}
