using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.State;
using CsCheck;

namespace CdcService.Tests;

/// <summary>Drives routes, queues and the ledger through random orders of delivery, acknowledgement, failure and crash.</summary>
[Trait("Suite", "Once")]
public sealed class ConfirmationPropertyTests
{
    [Fact]
    public void Only_the_end_of_what_every_sink_acknowledged_and_saved_is_confirmed_and_nothing_is_skipped()
    {
        var step = Gen.Select(Gen.Int[0, 99], Gen.Int[0, 2], Gen.Int[1, 6]);
        var scenario = Gen.Select(Gen.Int[0, 1].Array[0, 5].Array[1, 12], step.Array[0, 150]);

        // CsCheck seeds only its first iteration, so each iteration gets a generator of its own.
        for (ulong seed = 1; seed <= 2000; seed++)
        {
            var (transactions, steps) = scenario.Generate(new PCG(1, seed), null, out _);
            var world = new World(transactions);
            foreach (var (action, sink, size) in steps)
                world.Step(action, sink, size);
            world.Finish();
        }
    }

    /// <summary>Transaction n commits at LSN 10n and ends at 10n + 10, where the next one's commit record starts.</summary>
    private sealed class World
    {
        private static readonly Table[] Tables = [Synthetic.Table("a"), Synthetic.Table("b")];
        private static readonly string[]?[] Filters = [null, ["a"], ["b"]];

        private readonly List<(Position Position, Table Table)> _log;
        private readonly Lsn _end;
        private readonly HashSet<Position>[] _durable = [[], [], []];
        private Dictionary<string, Checkpoint> _saved =
            Enumerable.Range(0, 3).ToDictionary(sink => $"{sink}", _ => Checkpoint.At(new Lsn(10)));

        private Dictionary<string, Checkpoint>? _saving;
        private ConfirmationLedger _ledger = null!;
        private Route[] _routes = [];
        private Queue<ChangeBatch>[] _inFlight = [];
        private Lsn _confirmed;
        private int _next;

        public World(int[][] transactions)
        {
            _log = [];
            foreach (var (n, tables) in transactions.Index())
            {
                var commit = new Lsn((ulong)(n + 1) * 10);
                foreach (var (i, table) in tables.Index())
                    _log.Add((new Position(commit, i + 1), Tables[table]));
            }

            _end = new Lsn((ulong)(transactions.Length + 1) * 10);
            Restart();
        }

        public void Step(int action, int sink, int size)
        {
            Action step = action switch
            {
                < 20 => () => Dispatch(size),
                < 45 => () => Send(sink),
                < 70 => () => Acknowledge(sink),
                < 75 => () => Fail(sink),
                < 85 => () => _saving = _ledger.Acknowledged(),
                < 95 => FinishSaving,
                < 98 => Reconnect,
                _ => Restart,
            };
            step();

            var confirmable = _ledger.Confirmable;
            Assert.True(confirmable >= _confirmed && confirmable.Value % 10 == 0);
            Assert.True(_saved.Values.All(checkpoint => checkpoint.Resume >= confirmable));
            for (var i = 0; i < 3; i++)
                Assert.True(_durable[i].IsSupersetOf(For(i).Where(position => position.Lsn < confirmable)));
            _confirmed = confirmable;
        }

        public void Finish()
        {
            Dispatch(int.MaxValue);
            for (var sink = 0; sink < 3; sink++)
            {
                while (!_routes[sink].Queue.IsEmpty)
                {
                    Send(sink);
                    Acknowledge(sink);
                }

                Assert.True(_durable[sink].SetEquals(For(sink)));
            }

            _ledger.Saved(_ledger.Acknowledged());
            Assert.Equal(_end, _ledger.Confirmable);
        }

        private static Lsn EndOf(Position position) => new(position.Lsn.Value + 10);

        private IEnumerable<Position> For(int sink) => _log
            .Where(change => Filters[sink]?.Contains(change.Table.Name) != false)
            .Select(change => change.Position);

        private void Dispatch(int size)
        {
            var buffer = new ChangeBuffer();
            for (; _next < _log.Count && buffer.Count < size; _next++)
                buffer.Add(_log[_next].Table, _log[_next].Position, 0, resumeAfter: EndOf(_log[_next].Position));
            var isMidTransaction = _next < _log.Count && _log[_next].Position.Ordinal > 1;
            Checkpoint reached;
            if (_next == _log.Count)
                reached = Checkpoint.At(_end);
            else if (isMidTransaction)
                reached = new Checkpoint(_log[_next].Position.Lsn, _log[_next - 1].Position);
            else
                reached = Checkpoint.At(_log[_next].Position.Lsn);
            Array.ForEach(_routes, route => route.Offer(buffer, reached, isMidTransaction));
            buffer.Release();
        }

        private void Send(int sink)
        {
            if (_routes[sink].Queue.TakeBatch() is { } batch)
                _inFlight[sink].Enqueue(batch);
        }

        private void Acknowledge(int sink)
        {
            if (!_inFlight[sink].TryDequeue(out var batch))
                return;
            foreach (var change in batch)
            {
                Assert.True(_durable[sink].IsSupersetOf(For(sink).Where(earlier => earlier < change.Position)));
                Assert.Equal(For(sink).Last(position => position.Lsn == change.Position.Lsn) == change.Position, change.EndsTransaction);
                _durable[sink].Add(change.Position);
            }

            _routes[sink].Queue.Acknowledge(batch, (checkpoint, _) => _ledger.Acknowledge($"{sink}", checkpoint));
        }

        private void Fail(int sink)
        {
            _inFlight[sink].Clear();
            _routes[sink].Queue.Rewind();
        }

        private void FinishSaving()
        {
            _saved = _saving ?? _saved;
            _ledger.Saved(_saved);
        }

        private void Reconnect()
        {
            Array.ForEach(_routes, route => route.Interrupt());
            var start = Lsn.Max(_confirmed, _routes.Min(route => route.Queued.Resume));
            _next = _log.Count(change => change.Position.Lsn < start);
        }

        private void Restart()
        {
            _ledger = new ConfirmationLedger(_saved);
            _saving = null;
            _inFlight = [new(), new(), new()];
            _routes = [.. Filters.Select((tables, sink) =>
            {
                var registration = new SinkRegistration($"{sink}", _ => default) { Tables = tables, BatchBytes = 300 * (sink + 1) };
                return new Route(registration, new SinkQueue(registration), _saved[$"{sink}"]);
            })];
            Reconnect();
        }
    }
}
