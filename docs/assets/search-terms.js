// Let `--resume` be found: the search would read a leading dash as "without".
{
  const post = Worker.prototype.postMessage;
  Worker.prototype.postMessage = function ({ type, data }) {
    const isQuery = typeof data === "string";
    post.call(this, { type, data: isQuery ? data.replace(/(^|\s)--/g, "$1") : data });
  };
}
