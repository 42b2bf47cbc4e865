using System.Diagnostics.CodeAnalysis;
using System.Net.Sockets;
using System.Reflection;
using Npgsql;
using Npgsql.Replication;

namespace CdcService.Replication.Connections;

/// <summary>
/// Calls the private members of Npgsql that cdc needs. Npgsql has no public way to run SQL on a replication connection, create
/// a failover slot, read a timeline's history, get a stream's warnings, or close a stream without cancelling it. The members
/// are looked up before the first connection, so that a release of Npgsql that has changed one fails at the start, and not
/// when a connection is first lost.
/// </summary>
internal sealed class NpgsqlInternals
{
    private const BindingFlags Any = BindingFlags.Instance | BindingFlags.Public | BindingFlags.NonPublic;

    private static readonly Lazy<NpgsqlInternals> Found = new(() => new NpgsqlInternals(typeof(ReplicationConnection)));

    private readonly MethodInfo _readSingleRow;
    private readonly FieldInfo _ordinaryConnection;
    private readonly PropertyInfo _connector;
    private readonly MethodInfo _break;
    private readonly FieldInfo? _socket;
    private readonly PropertyInfo? _readBuffer;
    private readonly PropertyInfo? _unreadBytes;

    /// <exception cref="CdcException">The type lacks one of the members.</exception>
    [DynamicDependency("Break", "Npgsql.Internal.NpgsqlConnector", "Npgsql")]
    [DynamicDependency("_socket", "Npgsql.Internal.NpgsqlConnector", "Npgsql")]
    [DynamicDependency("ReadBuffer", "Npgsql.Internal.NpgsqlConnector", "Npgsql")]
    [DynamicDependency("ReadBytesLeft", "Npgsql.Internal.NpgsqlReadBuffer", "Npgsql")]
    [UnconditionalSuppressMessage("Trimming", "IL2075", Justification = "The dynamic dependency keeps the members.")]
    internal NpgsqlInternals([DynamicallyAccessedMembers(DynamicallyAccessedMemberTypes.All)] Type connection)
    {
        var read = connection.GetMethod("ReadSingleRow", Any, [typeof(string), typeof(CancellationToken)]);
        _readSingleRow = read?.ReturnType == typeof(Task<object[]>) ? read : throw Missing("ReadSingleRow");
        _ordinaryConnection = Array.Find(connection.GetFields(Any), field => field.FieldType == typeof(NpgsqlConnection))
            ?? throw Missing("_npgsqlConnection");
        _connector = connection.GetProperty("Connector", Any) ?? throw Missing("Connector");
        _break = Array.Find(_connector.PropertyType.GetMethods(Any), IsBreak) ?? throw Missing("NpgsqlConnector.Break");
        _socket = Array.Find(_connector.PropertyType.GetFields(Any), field => field.FieldType == typeof(Socket));
        _readBuffer = _connector.PropertyType.GetProperty("ReadBuffer", Any);
        _unreadBytes = _readBuffer?.PropertyType.GetProperty("ReadBytesLeft", Any);

        // From Npgsql 10.0.2 on, Break has a second parameter. So any flags may follow the exception, and they are left off.
        static bool IsBreak(MethodInfo method) =>
            method.Name == "Break"
            && method.GetParameters() is [var reason, .. var flags]
            && reason.ParameterType == typeof(Exception)
            && Array.TrueForAll(flags, flag => flag.ParameterType == typeof(bool) || flag.IsOptional);

        CdcException Missing(string member) => new(
            CdcErrorKind.Failure,
            $"Npgsql {connection.Assembly.GetName().Version} lacks the private member {member}, which cdc needs. "
            + "Use the version of Npgsql that this cdc was built with, or upgrade cdc.");
    }

    /// <exception cref="CdcException">The loaded version of Npgsql lacks one of the members.</exception>
    public static void Require() => _ = Found.Value;

    public static Task<object[]> ReadSingleRowAsync(
        ReplicationConnection connection, string command, CancellationToken cancellationToken) =>
        (Task<object[]>)Call(Found.Value._readSingleRow, connection, command, cancellationToken)!;

    public static NpgsqlConnection OrdinaryConnectionOf(ReplicationConnection connection) =>
        (NpgsqlConnection)Found.Value._ordinaryConnection.GetValue(connection)!;

    /// <summary>The connection's socket. It only saves CPU, so a release of Npgsql that has none gives null, and no error.</summary>
    public static Socket? SocketOf(ReplicationConnection connection)
    {
        var connector = Call(Found.Value._connector.GetMethod!, connection);
        return (Socket?)Found.Value._socket?.GetValue(connector);
    }

    /// <summary>Counts the bytes that Npgsql has received and not yet read. Like the socket, it may be null.</summary>
    public static Func<int>? UnreadBytesOf(ReplicationConnection connection)
    {
        var connector = Call(Found.Value._connector.GetMethod!, connection);
        var buffer = Found.Value._readBuffer?.GetValue(connector);
        return (Func<int>?)(Found.Value._unreadBytes?.GetMethod is { } count
            ? Delegate.CreateDelegate(typeof(Func<int>), buffer, count, throwOnBindFailure: false)
            : null);
    }

    /// <summary>Closes the socket at once.</summary>
    /// <exception cref="InvalidOperationException">The connection is closed already.</exception>
    public static void Break(ReplicationConnection connection, Exception reason) => Found.Value.BreakConnector(connection, reason);

    internal void BreakConnector(object connection, Exception reason)
    {
        var flags = _break.GetParameters()[1..]
            .Select(flag => flag.ParameterType == typeof(bool) ? false : flag.DefaultValue);
        var connector = Call(_connector.GetMethod!, connection)!;
        Call(_break, connector, [reason, .. flags]);
    }

    private static object? Call(MethodInfo method, object target, params object?[] arguments) =>
        method.Invoke(target, BindingFlags.DoNotWrapExceptions, null, arguments, null);
}
