// Bitronix as a contender, on default settings apart from its pools and their statement caches.
// It speaks as worker.js does. Arguments: a folder, the pool size, and the URLs of PostgreSQL and MariaDB.
import bitronix.tm.BitronixTransactionManager;
import bitronix.tm.TransactionManagerServices;
import bitronix.tm.resource.jdbc.PoolingDataSource;
import com.sun.management.OperatingSystemMXBean;
import java.lang.management.ManagementFactory;
import java.net.URI;
import java.sql.Connection;
import java.sql.PreparedStatement;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Scanner;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.ThreadLocalRandom;

public class Bitronix {
  static final OperatingSystemMXBean system = (OperatingSystemMXBean) ManagementFactory.getOperatingSystemMXBean();
  static final ExecutorService threads = Executors.newCachedThreadPool();
  static BitronixTransactionManager manager;
  static PoolingDataSource postgres;
  static PoolingDataSource mariadb;

  public static void main(String[] args) throws Exception {
    TransactionManagerServices.getConfiguration()
        .setServerId("bench")
        .setLogPart1Filename(args[0] + "/1.tlog")
        .setLogPart2Filename(args[0] + "/2.tlog");
    int size = Integer.parseInt(args[1]);
    postgres = pool("postgresql", "org.postgresql.xa.PGXADataSource", URI.create(args[2]), "", size);
    mariadb = pool("mariadb", "org.mariadb.jdbc.MariaDbDataSource", URI.create(args[3]), "&useServerPrepStmts=true", size);
    manager = TransactionManagerServices.getTransactionManager();
    try (Scanner input = new Scanner(System.in)) {
      while (input.hasNextInt()) System.out.println(run(input.nextInt(), input.nextInt()));
    } catch (Exception error) {
      error.printStackTrace();
    }
    Runtime.getRuntime().halt(0);
  }

  static PoolingDataSource pool(String scheme, String driver, URI url, String more, int size) {
    String[] login = url.getUserInfo().split(":");
    PoolingDataSource pool = new PoolingDataSource();
    pool.setUniqueName(scheme);
    pool.setClassName(driver);
    pool.setMinPoolSize(size);
    pool.setMaxPoolSize(size);
    pool.setPreparedStatementCacheSize(16);
    pool.getDriverProperties().setProperty("url", String.format("jdbc:%s://%s:%d%s?user=%s&password=%s%s",
        scheme, url.getHost(), url.getPort(), url.getPath(), login[0], login[1], more));
    pool.init();
    return pool;
  }

  static void update(PoolingDataSource pool, String sign) throws Exception {
    String sql = "update accounts set balance = balance " + sign + " 1 where id = ?";
    try (Connection connection = pool.getConnection(); PreparedStatement statement = connection.prepareStatement(sql)) {
      statement.setInt(1, ThreadLocalRandom.current().nextInt(100_000));
      statement.executeUpdate();
    }
  }

  static String run(int clients, int durationMs) throws Exception {
    long cpuBefore = system.getProcessCpuTime();
    long start = System.nanoTime();
    Callable<List<Double>> client = () -> {
      List<Double> own = new ArrayList<>();
      for (long at = System.nanoTime(); at - start < durationMs * 1_000_000L; at = System.nanoTime()) {
        manager.begin();
        update(postgres, "-");
        update(mariadb, "+");
        manager.commit();
        own.add((System.nanoTime() - at) / 1e6);
      }
      return own;
    };
    List<Double> latencies = new ArrayList<>();
    for (Future<List<Double>> done : threads.invokeAll(Collections.nCopies(clients, client))) latencies.addAll(done.get());
    double elapsedMs = (System.nanoTime() - start) / 1e6;
    double cpuMs = (system.getProcessCpuTime() - cpuBefore) / 1e6;
    return "{\"elapsedMs\":" + elapsedMs + ",\"cpuMs\":" + cpuMs + ",\"latenciesMs\":" + latencies + "}";
  }
}
