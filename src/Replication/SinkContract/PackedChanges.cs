using System.IO.Compression;
using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication;

/// <summary>
/// Turns changes into bytes, and back. A transaction can be larger than a sink's buffer, so a sink must not hold its
/// acknowledgement back until one ends. To show only whole transactions, it stores the beginning of one in its destination, out
/// of sight and with its bookmark, and applies that when the end has come.
/// </summary>
/// <remarks>
/// An unpacked change has the same values, position, context and columns. It lacks the marks of its transaction's start and end,
/// its origin, its columns' defaults and its enums' labels, and it writes a composite as text in JSON.
/// </remarks>
public sealed class PackedChanges : IDisposable
{
    private const byte Version = 1;
    private const int BufferSize = 64 * 1024;

    private readonly ChangeBuffer _buffer = new();
    private readonly List<Change> _changes = [];

    private PackedChanges()
    {
    }

    /// <summary>The changes that were unpacked. They are in pooled memory, and valid until this is disposed.</summary>
    public IReadOnlyList<Change> Changes => _changes;

    /// <summary>Packs changes of rows, and truncates. Messages and DDL events are left out.</summary>
    public static byte[] Pack(IEnumerable<Change> changes)
    {
        using var packed = new MemoryStream();
        packed.WriteByte(Version);
        var compressor = new ZLibStream(packed, CompressionLevel.Fastest, leaveOpen: true);
        using (var writer = new BinaryWriter(new BufferedStream(compressor, BufferSize)))
        {
            var tables = new Dictionary<Table, int>();
            foreach (var change in changes.Where(change => change.Operation < Operation.Message))
            {
                // Each change starts with its table's number, counted from 1. A table is described where it first comes.
                var table = change.Table!;
                var isNew = tables.TryAdd(table, tables.Count + 1);
                writer.Write(tables[table]);
                if (isNew)
                    WriteTable(writer, table);
                WriteChange(writer, change);
            }

            writer.Write(0);
        }

        return packed.ToArray();
    }

    /// <summary>Reads what <see cref="Pack"/> wrote.</summary>
    /// <exception cref="CdcException">The bytes are damaged, or a later version of cdc wrote them.</exception>
    public static PackedChanges Unpack(byte[] packed)
    {
        if (packed is not [Version, ..])
            throw new CdcException(CdcErrorKind.Failure, $"A sink's stored changes do not have format version {Version}. Upgrade cdc.");
        try
        {
            // The checksum is at the end, so a first pass checks it before any length is believed.
            using (var whole = Decompress())
                whole.CopyTo(Stream.Null);
            using var reader = new BinaryReader(new BufferedStream(Decompress(), BufferSize));
            var unpacked = new PackedChanges();
            unpacked.ReadChanges(reader);
            return unpacked;
        }
        catch (Exception e) when (e is InvalidDataException or EndOfStreamException)
        {
            throw new CdcException(CdcErrorKind.Failure, "A sink's stored changes are damaged. To repair the sink, run cdc resync.", e);
        }

        ZLibStream Decompress() => new(new MemoryStream(packed, 1, packed.Length - 1), CompressionMode.Decompress);
    }

    /// <inheritdoc/>
    public void Dispose() => _buffer.Release();

    private void ReadChanges(BinaryReader reader)
    {
        var tables = new List<Table>();
        while (reader.ReadInt32() is > 0 and var number)
        {
            if (number > tables.Count)
                tables.Add(ReadTable(reader));
            _buffer.Add(ReadChange(reader, tables[number - 1], _buffer));
            _changes.Add(new Change(_buffer, _buffer.Count - 1));
        }
    }

    private static void WriteChange(BinaryWriter writer, Change change)
    {
        ref readonly var record = ref change.Record;
        writer.Write((byte)record.Operation);
        writer.Write(record.Position.Lsn.Value);
        writer.Write7BitEncodedInt64(record.Position.Ordinal);
        writer.Write7BitEncodedInt64(record.Position.Sequence);
        writer.Write(record.Transaction.Xid);
        writer.Write(record.Transaction.CommittedAt.Ticks);
        writer.Write7BitEncodedInt(change.Context.Length);
        writer.Write(change.Context);
        writer.Write(record.BeforeIsKeyOnly);
        writer.Write(record.KeyChanged);
        writer.Write(record.HasUnchanged);
        WriteRow(writer, change.WholeRow(record.Before));
        WriteRow(writer, change.WholeRow(record.After));
    }

    private static ChangeRecord ReadChange(BinaryReader reader, Table table, ChangeBuffer buffer)
    {
        var operation = (Operation)reader.ReadByte();
        var lsn = new Lsn(reader.ReadUInt64());
        var ordinal = reader.Read7BitEncodedInt64();
        var sequence = reader.Read7BitEncodedInt64();
        var xid = reader.ReadUInt32();
        var committedAt = new DateTime(reader.ReadInt64(), DateTimeKind.Utc);
        var context = reader.ReadBytes(reader.Read7BitEncodedInt());
        return new ChangeRecord(operation, table, new Position(lsn, ordinal, sequence))
        {
            Transaction = new Transaction(xid, lsn, committedAt, origin: null),
            Context = context.Length > 0 ? context : null,
            BeforeIsKeyOnly = reader.ReadBoolean(),
            KeyChanged = reader.ReadBoolean(),
            HasUnchanged = reader.ReadBoolean(),
            Before = ReadRow(reader, table, buffer),
            After = ReadRow(reader, table, buffer),
        };
    }

    private static void WriteRow(BinaryWriter writer, Row? row)
    {
        writer.Write(row is not null);
        if (row is not { } values)
            return;
        for (var i = 0; i < values.Count; i++)
        {
            var value = values[i];
            writer.Write((byte)value.Kind);
            if (value.Kind != ValueKind.Present)
                continue;
            writer.Write7BitEncodedInt(value.Text.Length);
            writer.Write(value.Text);
        }
    }

    private static int ReadRow(BinaryReader reader, Table table, ChangeBuffer buffer)
    {
        if (!reader.ReadBoolean())
            return ChangeRecord.NoRow;
        var first = buffer.Cells.Count;
        for (var i = 0; i < table.AllColumns.Length; i++)
        {
            var kind = (ValueKind)reader.ReadByte();
            buffer.Cells.Add(kind == ValueKind.Present ? ReadText(reader, buffer) : Cell.Without(kind));
        }

        return first;
    }

    private static Cell ReadText(BinaryReader reader, ChangeBuffer buffer)
    {
        var cell = new Cell(buffer.Bytes.Count, reader.Read7BitEncodedInt());
        reader.BaseStream.ReadExactly(buffer.Bytes.GetSpan(cell.Length)[..cell.Length]);
        buffer.Bytes.Advance(cell.Length);
        return cell;
    }

    private static void WriteTable(BinaryWriter writer, Table table)
    {
        writer.Write(table.Oid);
        writer.Write(table.Schema);
        writer.Write(table.Name);
        writer.Write((byte)table.ReplicaIdentity);
        writer.Write(table.AllColumns.Length);
        foreach (var column in table.AllColumns)
        {
            writer.Write(column.Name);
            writer.Write(column.TypeOid);
            WriteType(writer, column.DataType);
            writer.Write((short)column.Number);
            writer.Write(column.IsNullable);
            writer.Write(column.KeyOrdinal);
            writer.Write(column.IsMasked);
        }

        writer.Write(table.Key.Length);
        foreach (var column in table.Key)
            writer.Write(column.Index);
    }

    private static Table ReadTable(BinaryReader reader)
    {
        var oid = reader.ReadUInt32();
        var schema = reader.ReadString();
        var name = reader.ReadString();
        var identity = (ReplicaIdentity)reader.ReadByte();
        var columns = new Column[reader.ReadInt32()];
        for (var i = 0; i < columns.Length; i++)
            columns[i] = ReadColumn(reader, i);
        var key = new Column[reader.ReadInt32()];
        for (var i = 0; i < key.Length; i++)
            key[i] = columns[reader.ReadInt32()];
        return new Table(oid, schema, name, identity, columns, key) { IsSinksOwn = true };
    }

    private static Column ReadColumn(BinaryReader reader, int index)
    {
        var name = reader.ReadString();
        var typeOid = reader.ReadUInt32();
        var type = ReadType(reader);
        var number = reader.ReadInt16();
        var isNullable = reader.ReadBoolean();
        var keyOrdinal = reader.ReadInt32();
        var metadata = new ColumnMetadata(number, name, !isNullable, Default: null, keyOrdinal);
        var converter = PgType.Named(type.Element is not null || !type.Name.StartsWith('_') ? "pg_catalog" : null, type.Name);
        return new Column(index, name, typeOid, type, converter, metadata) { IsMasked = reader.ReadBoolean() };
    }

    private static void WriteType(BinaryWriter writer, DataType type)
    {
        writer.Write(type.Name);
        writer.Write(type.Modifier);
        writer.Write(type.Domain ?? "");
        writer.Write(type.Element is not null);
        if (type.Element is { } element)
            WriteType(writer, element);
    }

    private static DataType ReadType(BinaryReader reader)
    {
        var name = reader.ReadString();
        var modifier = reader.ReadInt32();
        var domain = reader.ReadString();
        var element = reader.ReadBoolean() ? ReadType(reader) : null;
        var type = new DataType(name, modifier, element);
        return domain.Length > 0 ? type.AsBaseOf(domain) : type;
    }
}
