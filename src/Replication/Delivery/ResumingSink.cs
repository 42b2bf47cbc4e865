using CdcService.Replication.Primitives;

namespace CdcService.Replication.Delivery;

/// <summary>
/// The innermost wrapper of a sink. It leaves out the changes that the destination already has, and holds each batch back
/// until this instance's lease on the state is valid.
/// </summary>
/// <param name="inner">The sink.</param>
/// <param name="held">The destination's bookmark, once it is shown to belong to this history. Null leaves nothing out.</param>
/// <param name="skipsCopies">
/// Whether copied rows up to the bookmark are left out too. Only this process's own can come again. Those of an earlier
/// process cannot, and its clock numbered them, so their positions do not show that a row is a repeat.
/// </param>
internal sealed class ResumingSink(ISink inner, Bookmark? held, bool skipsCopies) : ISink
{
    private readonly Position _has = held?.Last ?? default;

    /// <summary>Where the destination stands once all that was written is durable.</summary>
    public Bookmark? Written { get; private set; } = held;

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (_has != default && batch[0].Position <= _has)
        {
            var rest = new PooledList<Change>();
            foreach (var change in batch.Where(IsNew))
                rest.Add(change);
            if (rest.Count == 0)
                return Acknowledgement.Now;
            batch = batch.With(rest);
        }

        await batch.Lease.WaitAsync(cancellationToken);
        batch.Earlier = Written;
        Written = batch.Bookmark;
        return await inner.WriteAsync(batch, cancellationToken);
    }

    public ValueTask DisposeAsync() => inner.DisposeAsync();

    // A document is rendered anew each time, so its position does not show that it is a repeat.
    private bool IsNew(Change change) =>
        change.Position > _has || (change.Position.Sequence != 0 && !skipsCopies) || change.Table?.IsDocument == true;
}
